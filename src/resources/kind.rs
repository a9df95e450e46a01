//! The kinds of resource that events are delivered to.
//!
//! A kind is one line of the list below, and a variant of [`Spec`]. Everything that lists or names the kinds is derived
//! from that line, and the compiler points to each `match` on `Spec` that lacks the new variant.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{CustomResourceExt, api::ApiResource};
use serde_json::Value;

use super::{SlackRoute, Spec, WebhookPortal, WebhookSubscription, crd, decode_strictly};

/// The names of one kind, and the functions that depend on its Rust type.
struct Registration {
    name: &'static str,
    plural: &'static str,
    short_names: fn() -> &'static [&'static str],
    /// The fields of the shared status type that this kind never sets, which its CRD leaves out.
    unused_status: &'static [&'static str],
    api_resource: fn() -> ApiResource,
    crd: fn() -> CustomResourceDefinition,
    decode: fn(&Value) -> Result<Spec, serde_path_to_error::Error<serde_json::Error>>,
    decode_strictly: fn(&Value) -> Result<Spec, String>,
}

/// Declares `Kind`, `Kind::ALL` and each kind's `Registration` from one list, so that none of them can miss a kind.
macro_rules! kinds {
    ($($kind:ident { plural: $plural:literal, spec: $variant:path, unused_status: $unused:expr }),+ $(,)?) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum Kind {
            $($kind),+,
            /// An endpoint that a customer of a WebhookPortal has registered. It is a subscription but no resource, so it
            /// is not in `ALL`.
            CustomerEndpoint,
        }

        impl Kind {
            pub const ALL: [Self; [$(Self::$kind),+].len()] = [$(Self::$kind),+];

            fn registration(self) -> Registration {
                match self {
                    $(Self::$kind => Registration {
                        name: stringify!($kind),
                        plural: $plural,
                        short_names: $kind::shortnames,
                        unused_status: &$unused,
                        api_resource: $kind::api_resource,
                        crd: $kind::crd,
                        decode: |spec| serde_path_to_error::deserialize(spec).map($variant),
                        decode_strictly: |spec| decode_strictly(spec).map($variant),
                    }),+,
                    Self::CustomerEndpoint => Registration { name: "CustomerEndpoint", ..Self::WebhookPortal.registration() },
                }
            }
        }
    };
}

kinds! {
    WebhookSubscription { plural: "webhooksubscriptions", spec: Spec::Webhook, unused_status: ["mode", "channels", "customers", "endpoints", "failingEndpoints"] },
    SlackRoute { plural: "slackroutes", spec: Spec::Slack, unused_status: ["endpoint", "signingSecretName", "customers", "endpoints", "failingEndpoints"] },
    WebhookPortal { plural: "webhookportals", spec: Spec::Portal, unused_status: ["endpoint", "signingSecretName", "mode", "channels"] },
}

impl Kind {
    pub fn as_str(self) -> &'static str {
        self.registration().name
    }

    pub fn plural(self) -> &'static str {
        self.registration().plural
    }

    /// The names of all kinds, joined with "or" for a message.
    pub fn choices() -> String {
        Self::ALL.map(Self::as_str).join(" or ")
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.as_str() == name)
    }

    /// Splits `<kind>/<name>` or a bare `<name>`. The kind may be spelt in any way that kubectl accepts.
    pub fn split(reference: &str) -> Result<(Option<Self>, &str), String> {
        let Some((spelling, name)) = reference.split_once('/') else { return Ok((None, reference)) };
        let lower_case = spelling.to_ascii_lowercase();
        match Self::ALL.into_iter().find(|kind| kind.has_spelling(lower_case.trim_end_matches(".outboxd.dev"))) {
            Some(kind) => Ok((Some(kind), name)),
            None => {
                let plurals = Self::ALL.map(Self::plural).join(" or ");
                Err(format!("{spelling:?} is no kind of subscription; write {plurals}"))
            }
        }
    }

    fn has_spelling(self, word: &str) -> bool {
        let Registration { name, plural, short_names, .. } = self.registration();
        word.eq_ignore_ascii_case(name) || word == plural || short_names().contains(&word)
    }

    pub fn api_resource(self) -> ApiResource {
        (self.registration().api_resource)()
    }

    pub fn crd(self) -> CustomResourceDefinition {
        let registration = self.registration();
        crd::finish((registration.crd)(), registration.unused_status)
    }

    pub fn decode(self, spec: &Value) -> Result<Spec, serde_path_to_error::Error<serde_json::Error>> {
        (self.registration().decode)(spec)
    }

    /// Like `decode`, but also refuses a field that only a newer release knows. The error completes the sentence "the
    /// spec …".
    pub fn decode_strictly(self, spec: &Value) -> Result<Spec, String> {
        (self.registration().decode_strictly)(spec)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_that_a_crd_gives_its_kind_is_understood() {
        for kind in Kind::ALL {
            let crd = kind.crd();
            let names = crd.spec.names;
            let others = names.singular.into_iter().chain(names.short_names.unwrap()).chain(crd.metadata.name);
            for spelling in [names.kind, names.plural].into_iter().chain(others) {
                assert_eq!(Kind::split(&format!("{spelling}/hook")), Ok((Some(kind), "hook")));
            }
        }
        assert_eq!(Kind::split("hook"), Ok((None, "hook")));
        assert!(
            Kind::split("pods/hook")
                .unwrap_err()
                .ends_with("write webhooksubscriptions or slackroutes or webhookportals")
        );
    }
}
