//! Implements the hidden command `outboxd sandbox`, which is the child process that runs tenants' programs.

use serde::de::DeserializeOwned;

use crate::{
    filter::matcher::Matcher,
    render::{slack::Composer, template::Template},
    sandbox::{
        Language,
        child::{self, Compiled},
    },
    schema::check::Schema,
};

pub fn run() -> anyhow::Result<()> {
    Ok(child::main(compile)?)
}

/// Compiles a program that the parent process sent. `source` is the program's definition, serialized as JSON.
fn compile(language: Language, source: &str) -> Result<Box<dyn Compiled>, String> {
    Ok(match language {
        Language::Filter => Box::new(Matcher::compile(&parse_json(source)?)?),
        Language::Template => {
            let (body, escape, variables): (String, _, _) = parse_json(source)?;
            Box::new(Template::with_variables(&body, escape, variables).map_err(|error| error.to_string())?)
        }
        Language::SlackMessage => Box::new(Composer::new(parse_json::<Option<_>>(source)?.as_ref())?),
        Language::Schema => Box::new(Schema::of(&parse_json(source)?)?),
    })
}

fn parse_json<T: DeserializeOwned>(source: &str) -> Result<T, String> {
    serde_json::from_str(source).map_err(|error| format!("cannot be read: {error}"))
}
