//! Makes customers' tokens, and the hashes by which they are found.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};

/// It lets secret scanners, and people, tell what a leaked token is for.
const PREFIX: &str = "whpt_";

pub type TokenHash = [u8; 32];

pub fn generate() -> (String, TokenHash) {
    let random: [u8; 32] = rand::random();
    (format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(random)), Sha256::digest(random).into())
}

/// Returns None for text that cannot be a token. A token is 256 random bits, so its hash needs no salt and need not be slow.
pub fn hash_of(token: &str) -> Option<TokenHash> {
    let random = BASE64_URL_SAFE_NO_PAD.decode(token.strip_prefix(PREFIX)?).ok().filter(|bytes| bytes.len() == 32)?;
    Some(Sha256::digest(random).into())
}
