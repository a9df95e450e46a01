//! Rewords a stored error for a customer.
//!
//! The stored errors are for the team. They name fields of the spec, flags, proxies and the cluster. So only the parts that are
//! known to be about the customer's own server are passed on, and any other error is replaced as a whole.

use super::draft::NEEDS_HTTPS;

const ON_OUR_SIDE: &str = "the request could not be made, for a reason on the sender's side";
const NOT_PUBLIC: &str = "the host has no public address; check the URL's spelling";
const UNREACHABLE: &str = "could not connect; check the URL, and any firewall in front of your server";

/// The starts of the errors that are replaced, each with its replacement.
const REPLACED: [(&str, &str); 11] = [
    ("DNS lookup failed", NOT_PUBLIC),
    ("egress refused", NOT_PUBLIC),
    ("could not connect", UNREACHABLE),
    ("the host's address cannot be reached", UNREACHABLE),
    ("the proxy would not connect", UNREACHABLE),
    ("the connection failed", "the connection failed during the request"),
    ("deliveries that failed in a row", "too many deliveries in a row have failed"),
    ("cancelled by", "the sender cancelled this delivery"),
    ("spec.headers", "one of its headers is now set by the sender; remove that header"),
    ("the generated signing secret", "its secret does not suit the way requests are now signed; rotate the secret"),
    (
        "TLS failed: the server's certificate is from an unknown CA",
        "TLS failed: the server's certificate is not from a public CA",
    ),
];

/// The starts of the errors whose cause, which is the text before the semicolon, is passed on.
const PASSED_ON: [&str; 12] = [
    "HTTP ",
    "connection refused",
    "the connection was closed",
    "the reused connection was closed",
    "timed out after",
    "TLS failed",
    "the server",
    "the reply is not HTTP",
    "the host has stopped answering",
    "the endpoint answered 410",
    "the event is no longer retained",
    NEEDS_HTTPS,
];

pub fn for_customer(error: &str) -> String {
    let cause = error.split("; ").next().filter(|cause| PASSED_ON.iter().any(|start| cause.starts_with(start)));
    let replacement = REPLACED.iter().find(|(start, _)| error.starts_with(start)).map(|(_, replacement)| *replacement);
    replacement.or(cause).unwrap_or(ON_OUR_SIDE).to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_customer_is_told_of_its_own_server_and_of_nothing_else() {
        let cases = [
            ("HTTP 503 Service Unavailable", "HTTP 503 Service Unavailable"),
            (
                "timed out after 10s while connecting; check the URL, and any firewall or NetworkPolicy on the way",
                "timed out after 10s while connecting",
            ),
            (
                "TLS failed: the server wants a client certificate; set tls.clientCertSecretName",
                "TLS failed: the server wants a client certificate",
            ),
            (
                "egress refused: 10.0.0.7 is not a public address; an admin can allow it with --allow-customer-network",
                NOT_PUBLIC,
            ),
            ("cancelled by system:serviceaccount:shop:oncall", "the sender cancelled this delivery"),
            ("the template failed: undefined value (in <string>:1)", ON_OUR_SIDE),
            ("no sealing key of this dispatcher opens the settings; give it the operator's key", ON_OUR_SIDE),
            ("the proxy wants a user name and password; ask the admin to check HTTPS_PROXY", ON_OUR_SIDE),
        ];
        cases.into_iter().for_each(|(stored, shown)| assert_eq!(for_customer(stored), shown));
    }
}
