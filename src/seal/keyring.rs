//! Encrypts (seals) and decrypts the settings of a subscription or a source with the sealing keys.
//!
//! A sealed value is a format byte, a 24-byte nonce, and the settings' JSON encrypted with XChaCha20-Poly1305.

use std::{fmt::Display, str::FromStr};

use base64::{Engine, prelude::BASE64_STANDARD};
use chacha20poly1305::{
    KeyInit, XChaCha20Poly1305,
    aead::{Aead, Payload},
};
use secrecy::{ExposeSecret, SecretBox, zeroize::Zeroizing};
use serde::{Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};

use crate::resources::decode_strictly;

const FORMAT_VERSION: u8 = 1;

/// A key could not be parsed. The number is its position in the list, counted from 1.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("sealing key {0} is not 32 bytes in base64; make one with `openssl rand -base64 32`")]
pub struct KeyError(usize);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UnsealError {
    #[error("no sealing key of this dispatcher opens the settings; give it the operator's key")]
    WrongKey,
    #[error("the settings were written by a newer operator; upgrade the dispatchers")]
    TooNew,
}

/// The sealing keys. The first one encrypts and all are tried for decryption, which allows keys to be rotated.
#[derive(Debug)]
pub struct Keyring(Vec<SecretBox<[u8; 32]>>);

impl FromStr for Keyring {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let key = |(index, text): (usize, &str)| {
            let bytes = BASE64_STANDARD.decode(text.trim()).ok().and_then(|bytes| bytes.try_into().ok());
            bytes.map(|bytes| SecretBox::new(Box::new(bytes))).ok_or(KeyError(index + 1))
        };
        let list = crate::text::decode_lossy(text.as_bytes());
        list.trim().trim_end_matches(',').split(',').enumerate().map(key).collect::<Result<_, _>>().map(Self)
    }
}

impl PartialEq for Keyring {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().map(ExposeSecret::expose_secret).eq(other.0.iter().map(ExposeSecret::expose_secret))
    }
}

/// Settings that are stored sealed.
pub trait Sealable: Serialize + DeserializeOwned {
    /// Whose settings they are. Its text must differ from that of every other owner, of whatever kind.
    type Owner: Display;
}

pub struct Unsealed<T> {
    pub settings: T,
    /// Whether the value was sealed with the keyring's first key. If not, it should be sealed again.
    pub is_current: bool,
}

impl Keyring {
    pub fn random_key() -> String {
        BASE64_STANDARD.encode(rand::random::<[u8; 32]>())
    }

    /// Returns the keys as comma-separated base64, the form that `from_str` parses.
    pub fn expose(&self) -> String {
        self.0.iter().map(|key| BASE64_STANDARD.encode(key.expose_secret())).collect::<Vec<_>>().join(",")
    }

    /// For each key, a number that tells it from other keys and reveals nothing of it. The first is that of the key which seals.
    pub fn key_ids(&self) -> Vec<i64> {
        let ids = self.0.iter().map(|key| {
            let digest = Sha256::new().chain_update("outboxd key id").chain_update(key.expose_secret()).finalize();
            i64::from_be_bytes(std::array::from_fn(|index| digest[index]))
        });
        ids.collect()
    }

    fn ciphers(&self) -> impl Iterator<Item = XChaCha20Poly1305> {
        self.0.iter().map(|key| XChaCha20Poly1305::new(key.expose_secret().into()))
    }

    /// Encrypts the settings. The owner is authenticated as associated data, so a value copied into another
    /// row cannot be decrypted.
    pub fn seal<T: Sealable>(&self, owner: &T::Owner, settings: &T) -> Vec<u8> {
        let plain = Zeroizing::new(serde_json::to_vec(settings).expect("settings are plain data"));
        let (nonce, owner): ([u8; 24], _) = (rand::random(), owner.to_string());
        let cipher = self.ciphers().next().expect("a keyring has a key");
        let sealed = cipher.encrypt(&nonce.into(), Payload { msg: &plain, aad: owner.as_bytes() });
        [&[FORMAT_VERSION][..], &nonce, &sealed.expect("settings are far below the cipher's limit")].concat()
    }

    /// Decrypts the settings with the first key that fits. Settings with an unknown format or field are refused as
    /// `TooNew`, because ignoring a field could change how events are sent.
    pub fn unseal<T: Sealable>(&self, owner: &T::Owner, sealed: &[u8]) -> Result<Unsealed<T>, UnsealError> {
        let rest = sealed.strip_prefix(&[FORMAT_VERSION]).ok_or(UnsealError::TooNew)?;
        let (nonce, msg) = rest.split_first_chunk::<24>().ok_or(UnsealError::WrongKey)?;
        let owner = owner.to_string();
        let open = |(index, cipher): (usize, XChaCha20Poly1305)| {
            Some((index, Zeroizing::new(cipher.decrypt(nonce.into(), Payload { msg, aad: owner.as_bytes() }).ok()?)))
        };
        let (index, plain) = self.ciphers().enumerate().find_map(open).ok_or(UnsealError::WrongKey)?;
        let settings = serde_json::from_slice(&plain).ok().and_then(|json| decode_strictly(&json).ok());
        let settings = settings.ok_or(UnsealError::TooNew)?;
        Ok(Unsealed { settings, is_current: index == 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        resources::{Identity, Kind},
        seal::Settings,
    };

    fn named(name: &str) -> Identity {
        Identity { kind: Kind::WebhookSubscription, namespace: "shop".into(), name: name.into() }
    }

    #[test]
    fn opens_only_with_a_listed_key_and_for_the_same_subscription() {
        let spec = Kind::WebhookSubscription.decode(&serde_json::json!({"url": "https://example.com/token"})).unwrap();
        let settings = Settings { spec, secrets: Vec::new(), signing: Default::default(), services: Vec::new() };
        let (old, new) = (Keyring::random_key(), Keyring::random_key());
        let sealed = old.parse::<Keyring>().unwrap().seal(&named("a"), &settings);
        let unseal = |keys: &str, name| keys.parse::<Keyring>().unwrap().unseal::<Settings>(&named(name), &sealed);

        let rotated = unseal(&format!("\u{feff}{new},\r\n{old}\r\n"), "a").unwrap();
        assert!(rotated.settings == settings && !rotated.is_current);
        assert_eq!(unseal(&new, "a").err(), Some(UnsealError::WrongKey));
        assert_eq!(unseal(&old, "b").err(), Some(UnsealError::WrongKey));
    }

    #[test]
    fn a_bad_key_is_named_by_its_place() {
        assert_eq!("".parse::<Keyring>().err(), Some(KeyError(1)));
        assert_eq!(format!("{},c2hvcnQ=", Keyring::random_key()).parse::<Keyring>().err(), Some(KeyError(2)));
    }
}
