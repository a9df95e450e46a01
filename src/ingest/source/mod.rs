//! Checks a request to a WebhookSource, and turns it into events.

mod fields;
mod read;
#[cfg(test)]
mod tests;
mod verify;

pub use self::{
    read::{Received, read},
    verify::{check_secret, verify},
};
