//! What an application needs beside outboxd: publishing an event in its own transaction, and checking the signature of
//! a webhook.
//!
//! The default feature builds the server. An application turns it off, and names what it uses:
//!
//! | Feature | Offers | Depends on |
//! |---|---|---|
//! | `sign` | `Signer`, `Scheme` | No Kubernetes, database or async runtime |
//! | `publish` | `publish`, `Event` | sqlx, whose runtime and TLS the application chooses |

#![warn(missing_docs)]

mod library {
    #[cfg(feature = "publish")]
    pub mod publish;
    #[cfg(feature = "sign")]
    pub mod scheme;
    #[cfg(feature = "sign")]
    pub mod signer;
}

#[cfg(feature = "publish")]
pub use library::publish::{Event, publish};
#[cfg(feature = "sign")]
pub use library::{
    scheme::Scheme,
    signer::{SignatureError, Signer},
};
