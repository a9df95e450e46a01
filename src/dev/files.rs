//! Reads the files that `-f` names.

use std::{collections::BTreeMap, path::PathBuf};

use crate::{resources::manifest, text};

/// The text of each file, or why it cannot be read.
pub type Texts = BTreeMap<PathBuf, Result<String, String>>;

pub struct Files {
    pub paths: Vec<PathBuf>,
    pub is_recursive: bool,
}

impl Files {
    pub(super) fn read(&self) -> Texts {
        let (mut texts, mut files) = (Texts::new(), Vec::new());
        for path in &self.paths {
            if let Err(error) = manifest::add_files(path, self.is_recursive, &mut files) {
                texts.insert(path.clone(), Err(error.to_string()));
            }
        }
        for file in files {
            let text = std::fs::read(&file).map_err(|error| error.to_string()).and_then(|bytes| {
                let text = text::decode(&bytes).map_err(|_| "it is not text in UTF-8 or UTF-16; save it as UTF-8")?;
                Ok(text.into_owned())
            });
            texts.insert(file, text);
        }
        texts
    }
}
