//! Keeps in files what a cluster would keep in Secrets: the sealing key, and the generated signing secrets.

use std::{
    fs::{self, DirBuilder, File},
    io::{ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::anyhow;

use crate::{
    render::signing::standard_secret,
    resources::{Identity, generated_secret_name},
    seal::{Keyring, SecretValue},
};

pub struct StateDirectory(pub PathBuf);

impl StateDirectory {
    pub fn sealing_key(&self) -> anyhow::Result<Keyring> {
        let path = self.0.join("sealing-key");
        read_or_write(&path, false, Keyring::random_key)?
            .parse()
            .map_err(|error| anyhow!("{}: {error}", path.display()))
    }

    pub(super) fn signing_secret_path(&self, identity: &Identity) -> PathBuf {
        self.0.join(&identity.namespace).join(generated_secret_name(&identity.name))
    }

    pub(super) fn signing_secret(&self, identity: &Identity, rotates: bool) -> anyhow::Result<SecretValue> {
        let secret = read_or_write(&self.signing_secret_path(identity), rotates, || standard_secret(rand::random()))?;
        Ok(SecretValue::new(secret.as_bytes()))
    }
}

/// Returns a file's text. If it has none, or if `replaces` is set, it is first written so that only this user can read it.
fn read_or_write(path: &Path, replaces: bool, generate: impl FnOnce() -> String) -> anyhow::Result<String> {
    let result = match fs::read_to_string(path) {
        Ok(text) if !replaces && !text.trim().is_empty() => Ok(text),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => {
            let text = generate();
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(path.parent().unwrap_or(path))
                .and_then(|()| File::options().write(true).create(true).truncate(true).mode(0o600).open(path))
                .and_then(|mut file| file.write_all(text.as_bytes()))
                .map(|()| text)
        }
    };
    result.map_err(|error| anyhow!("{}: {error}; choose another directory with --state-dir", path.display()))
}
