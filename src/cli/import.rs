//! Implements `outboxd import`, which reads another system's configuration and prints the manifests and warnings.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};

use super::client::{CommandError, input, output::print};
use crate::{
    import::{self, Options, SloppySettings, System},
    resources::namespace_name,
    text::{self, yaml::to_yaml},
};

#[derive(clap::Args)]
#[command(after_help = "The manifests go to standard output, credentials included, and warnings to standard error.")]
pub struct Args {
    /// The system that the file is from
    #[arg(long, value_name = "SYSTEM", ignore_case = true)]
    from: System,

    /// Its configuration or its list of subscriptions, as YAML or JSON; - is standard input
    file: PathBuf,

    /// The namespace to write into the manifests [default: none, so that kubectl's applies]
    #[arg(long, short, env = "OUTBOXD_NAMESPACE", value_parser = namespace_name)]
    namespace: Option<String>,

    /// Whether to fill in ${VAR} from the environment [default: in a configuration, but not in a list, whose text
    /// others may have written]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    expand_env: Option<bool>,

    #[command(flatten, next_help_heading = "Sloppy's settings, which are in its code")]
    sloppy: SloppySettings,
}

pub fn run(Args { from, file, namespace, expand_env, sloppy }: Args) -> anyhow::Result<()> {
    ensure!(
        from == System::Sloppy || sloppy.are_default(),
        "the flags for retries and a time-out, and --fallback-secret or OUTBOXD_FALLBACK_SECRET, are for --from sloppy"
    );
    let variables =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let environment = expand_env.unwrap_or(from.is_configured_by_file()).then(|| variables.collect());
    let imported = import::import(from, &input::read_text(&file)?, Options { namespace, environment, sloppy })
        .map_err(|error| anyhow!("{}: {error}", file.display()))?;
    for warning in &imported.warnings {
        eprintln!("warning: {}", text::line(warning, 1000));
    }
    ensure!(imported.subscriptions > 0 || imported.left_out == 0, "nothing could be imported; is --from right?");
    for manifest in &imported.manifests {
        print(&format!("---\n{}", to_yaml(manifest).trim_end()));
    }
    let left_out = Some(imported.left_out).filter(|count| *count > 0).map(|count| format!(", LEFT OUT {count}"));
    eprintln!(
        "subscriptions: imported {}{}; warnings: {}",
        imported.subscriptions,
        left_out.unwrap_or_default(),
        imported.warnings.len()
    );
    let why = "some entries were left out, as the warnings say; the manifests of the others are complete";
    ensure!(imported.left_out == 0, CommandError::CheckFailed(why.to_owned()));
    Ok(())
}
