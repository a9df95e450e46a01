//! The egress guard, which decides the addresses that a namespace's subscriptions may connect to.

use std::{
    net::{IpAddr, Ipv4Addr},
    str::FromStr,
    sync::LazyLock,
};

use globset::{GlobBuilder, GlobMatcher};
use ipnet::IpNet;

use crate::resources::namespace_name;

fn networks<const N: usize>(ranges: [&str; N]) -> [IpNet; N] {
    ranges.map(|range| range.parse().expect("a literal range"))
}

/// The ranges that reach the node itself or a cloud's metadata service. A host name allowed by `--allow-host` may not
/// resolve to them; only `--allow-network` permits them.
static METADATA: LazyLock<[IpNet; 7]> = LazyLock::new(|| {
    networks([
        "0.0.0.0/8",
        "169.254.0.0/16",
        "168.63.129.16/32",
        "100.100.100.200/32",
        "::/128",
        "fe80::/10",
        "fd00:ec2::/32",
    ])
});

static NOT_PUBLIC: LazyLock<[IpNet; 17]> = LazyLock::new(|| {
    networks([
        "10.0.0.0/8",
        "100.64.0.0/10",
        "127.0.0.0/8",
        "172.16.0.0/12",
        "192.0.0.0/24",
        "192.0.2.0/24",
        "192.88.99.0/24",
        "192.168.0.0/16",
        "198.18.0.0/15",
        "198.51.100.0/24",
        "203.0.113.0/24",
        "224.0.0.0/4",
        "240.0.0.0/4",
        "2001::/23",
        "2001:db8::/32",
        "2002::/16",
        "3fff::/20",
    ])
});

/// Returns the IPv4 address embedded in an IPv4-mapped or NAT64 address. Any other address is returned unchanged.
fn canonical_address(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Ipv4Addr::from(v6.to_bits() as u32).into()
        }
        address => address,
    }
}

fn is_metadata(address: IpAddr) -> bool {
    METADATA.iter().any(|range| range.contains(&address))
}

/// Whether the address is on the public internet. An IPv6 address must be in the global unicast range `2000::/3`.
pub fn is_public(address: IpAddr) -> bool {
    let is_in_allocated_space = match address {
        IpAddr::V4(_) => true,
        IpAddr::V6(v6) => v6.segments()[0] >> 13 == 0b001,
    };
    is_in_allocated_space && !is_metadata(address) && !NOT_PUBLIC.iter().any(|range| range.contains(&address))
}

/// Whether a pod could have this address.
pub fn could_be_pod(address: IpAddr) -> bool {
    let address = canonical_address(address);
    !address.is_loopback() && !is_metadata(address)
}

/// A value of `--allow-network` or `--allow-host`, written as `[NAMESPACE=]VALUE`. Without a namespace, it applies to
/// all namespaces.
#[derive(Clone, Debug)]
pub struct Allowance<T> {
    namespace: Option<String>,
    value: T,
}

impl<T: FromStr<Err = String>> FromStr for Allowance<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (namespace, value) =
            text.split_once('=').map_or((None, text), |(namespace, value)| (Some(namespace.trim()), value));
        if namespace.is_some_and(|namespace| namespace_name(namespace).is_err()) {
            return Err("before = write the name of one namespace, or leave both out for all".to_owned());
        }
        Ok(Self { namespace: namespace.map(str::to_owned), value: value.trim().parse()? })
    }
}

/// Returns the values of the allowances that apply to `namespace`.
fn allowed_for<'a, T>(allowances: &'a [Allowance<T>], namespace: &'a str) -> impl Iterator<Item = &'a T> {
    let applies = move |allowance: &&Allowance<T>| allowance.namespace.as_deref().is_none_or(|only| only == namespace);
    allowances.iter().filter(applies).map(|allowance| &allowance.value)
}

impl<T> Allowance<T> {
    pub fn for_all(value: T) -> Self {
        Self { namespace: None, value }
    }
}

#[derive(Clone, Debug)]
pub struct Range(IpNet);

impl FromStr for Range {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        range.map(Self).map_err(|_| "write a network such as 10.0.0.0/8 or fd00::/8, or one address".to_owned())
    }
}

#[derive(Clone, Debug)]
pub struct HostGlob(GlobMatcher);

impl FromStr for HostGlob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() || text.contains([':', '/']) {
            return Err("write a host name or a glob such as *.corp.example, with no scheme, port or path".to_owned());
        }
        let glob = GlobBuilder::new(text.trim_end_matches('.')).case_insensitive(true).build();
        glob.map(|glob| Self(glob.compile_matcher())).map_err(|error| error.kind().to_string())
    }
}

/// The egress guard's error. Its message says what was denied, and names the flag that would allow it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("egress refused: {0}")]
pub struct EgressDenied(pub String);

#[derive(Debug, Default)]
pub struct Policy {
    pub allowed_networks: Vec<Allowance<Range>>,
    pub allowed_hosts: Vec<Allowance<HostGlob>>,
    pub denied_networks: Vec<Range>,
    pub cluster_domain: String,
    /// Whether this is the policy for customers' endpoints. A customer must not be able to find out which private names exist, so
    /// such a name fails just as one without any address does.
    pub is_for_customers: bool,
}

impl Policy {
    /// Whether the name is cluster-internal: it has a single label, or is under `svc` or the cluster's domain.
    pub fn is_internal(&self, name: &str) -> bool {
        let name = name.trim_end_matches('.');
        let is_under =
            |domain: &str| name.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
        !name.contains('.') || is_under("svc") || is_under(&self.cluster_domain)
    }

    pub fn allows_host(&self, namespace: &str, name: &str) -> bool {
        allowed_for(&self.allowed_hosts, namespace).any(|glob| glob.0.is_match(name.trim_end_matches('.')))
    }

    /// Checks an address just before it is connected to. `name` is the host name that resolved to it, or None if the
    /// URL holds an IP address.
    pub fn judge(&self, namespace: &str, name: Option<&str>, address: IpAddr) -> Result<(), EgressDenied> {
        let spellings = [address, canonical_address(address)];
        let contains = |range: &Range| spellings.iter().any(|spelling| range.0.contains(spelling));
        let address = spellings[1];
        let is_internal = name.is_some_and(|name| self.is_internal(name));
        if allowed_for(&self.allowed_networks, namespace).any(contains)
            || (name.is_some_and(|name| self.allows_host(namespace, name)) && !is_metadata(address))
            || (is_public(address) && !is_internal && !self.denied_networks.iter().any(contains))
        {
            return Ok(());
        }
        if self.is_for_customers {
            return Err(EgressDenied(format!(
                "{address} is not a public address; an admin can allow it with --allow-customer-network"
            )));
        }
        let by_network = format!("--allow-network {namespace}={}", IpNet::from(address));
        Err(EgressDenied(match name {
            Some(name) if !is_metadata(address) => format!(
                "{name} is {address}, which is not public. An admin can allow it with --allow-host {namespace}={name} or {by_network}"
            ),
            _ => format!("{address} is not a public address. An admin can allow it with {by_network}"),
        }))
    }

    /// Returns what to ask DNS for a host. A final dot turns the search list off, through which a customer could find out
    /// which Services exist. It also skips /etc/hosts, so it is left out once the admin lets customers reach private networks.
    pub fn query_for(&self, host: &str) -> String {
        match self.is_for_customers && self.allowed_networks.is_empty() {
            true => format!("{}.", host.trim_end_matches('.')),
            false => host.to_owned(),
        }
    }

    /// Checks a host name without a DNS lookup. It denies a cluster-internal name if the namespace has no allowance
    /// that could apply, because `judge` would then deny every address that the name resolves to.
    pub fn judge_name(&self, namespace: &str, name: &str) -> Result<(), EgressDenied> {
        let has_networks = allowed_for(&self.allowed_networks, namespace).next().is_some();
        if has_networks || !self.is_internal(name) || self.allows_host(namespace, name) {
            return Ok(());
        }
        Err(match self.is_for_customers {
            true => EgressDenied(format!(
                "{name} is not a public host; an admin can allow its addresses with --allow-customer-network"
            )),
            false => EgressDenied::no_such_service(namespace, name),
        })
    }
}

impl EgressDenied {
    pub fn no_such_service(namespace: &str, name: &str) -> Self {
        Self(format!(
            "{name} is not a Service with a selector in the namespace {namespace}. Create one, or an admin can allow the \
             name with --allow-host {namespace}={name}"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(networks: &[&str], hosts: &[&str], denied: &[&str]) -> Policy {
        Policy {
            allowed_networks: networks.iter().map(|text| text.parse().unwrap()).collect(),
            allowed_hosts: hosts.iter().map(|text| text.parse().unwrap()).collect(),
            denied_networks: denied.iter().map(|text| text.parse().unwrap()).collect(),
            cluster_domain: "cluster.local".into(),
            is_for_customers: false,
        }
    }

    fn allows(policy: &Policy, name: Option<&str>, address: &str) -> bool {
        policy.judge("shop", name, address.parse().unwrap()).is_ok()
    }

    #[test]
    fn a_customers_host_is_not_looked_up_through_the_search_list() {
        let for_customers = |networks| Policy { is_for_customers: true, ..policy(networks, &[], &[]) };
        assert_eq!(["pay.shop", "pay.shop."].map(|host| for_customers(&[]).query_for(host)), ["pay.shop."; 2]);
        assert_eq!(for_customers(&["10.0.0.0/8"]).query_for("pay.shop"), "pay.shop");
        assert_eq!(policy(&[], &[], &[]).query_for("pay.shop"), "pay.shop");
    }

    #[test]
    fn only_public_addresses_pass_by_default() {
        let refused = "0.0.0.0 0.1.2.3 10.1.1.1 100.64.0.1 100.127.255.255 127.0.0.1 169.254.169.254 172.16.0.1 172.31.255.255 \
            192.0.0.8 192.0.2.1 192.88.99.1 192.168.0.1 198.19.0.1 198.51.100.1 203.0.113.1 224.0.0.1 255.255.255.255 \
            168.63.129.16 :: ::1 ::10.0.0.1 fe80::1 fc00::1 fd00:ec2::254 ff02::1 2001::1 2001:db8::1 2002:808:808::1 3fff::1 \
            ::ffff:10.0.0.1 ::ffff:127.0.0.1 64:ff9b::a9fe:a9fe 64:ff9b:1::808:808 4000::1";
        let public =
            "8.8.8.8 100.128.0.1 172.32.0.1 168.63.129.17 2606:4700::1 2001:200::1 ::ffff:8.8.8.8 64:ff9b::808:808";
        for (addresses, expected) in [(refused, false), (public, true)] {
            for address in addresses.split_whitespace() {
                assert_eq!(allows(&policy(&[], &[], &[]), Some("example.com"), address), expected, "{address}");
            }
        }
    }

    #[test]
    fn cluster_names_and_denied_ranges_are_never_public() {
        let policy = policy(&[], &[], &["34.118.224.0/20"]);
        for name in ["db", "db.other.svc", "db.other.svc.cluster.local", "db.other.svc.cluster.local."] {
            assert!(!allows(&policy, Some(name), "8.8.8.8") && policy.judge_name("shop", name).is_err(), "{name}");
        }
        assert!(allows(&policy, Some("notcluster.local"), "8.8.8.8"));
        assert!(!allows(&policy, None, "34.118.224.1") && !allows(&policy, None, "::ffff:34.118.224.1"));
    }

    #[test]
    fn allowances_hold_for_their_namespace_only() {
        let policy =
            policy(&["shop=10.1.0.0/16", "crm=10.2.0.0/16", "10.3.0.1"], &["shop=*.Corp.example", "crm=*"], &[]);
        assert_eq!(
            ["10.1.0.1", "10.2.0.1", "10.3.0.1"].map(|address| allows(&policy, None, address)),
            [true, false, true]
        );
        assert!(allows(&policy, Some("a.b.corp.example."), "10.9.9.9"));
        assert!(!allows(&policy, Some("corp.example.evil.com"), "10.9.9.9"));
    }

    #[test]
    fn an_allowed_name_cannot_lead_to_a_metadata_service() {
        assert!(!allows(&policy(&[], &["*"], &[]), Some("a.example"), "169.254.169.254"));
        assert!(allows(&policy(&["169.254.169.254"], &[], &[]), Some("a.example"), "169.254.169.254"));
    }

    #[test]
    fn a_bad_flag_says_what_to_write() {
        assert!("10.0.0.0/33".parse::<Allowance<Range>>().unwrap_err().contains("such as 10.0.0.0/8"));
        assert!("*=10.0.0.0/8".parse::<Allowance<Range>>().unwrap_err().contains("one namespace"));
        assert!("http://db".parse::<Allowance<HostGlob>>().unwrap_err().contains("no scheme"));
    }
}
