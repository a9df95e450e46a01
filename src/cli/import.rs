//! Implements `outboxd import`, which reads another system's configuration and prints the manifests and warnings.
//! With `--portal` it loads customers' endpoints instead.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};

use super::client::{
    self, CommandError, input,
    output::{print, warn},
    target::Target,
};
use crate::{
    import::{self, Options, SloppySettings, System},
    text::yaml::to_yaml,
};

#[derive(clap::Args)]
#[command(
    after_help = "The manifests go to standard output, credentials included, and warnings to standard error. They have a namespace only if --namespace gives one."
)]
pub struct Args {
    /// The system that the file is from
    #[arg(long, value_name = "SYSTEM", ignore_case = true)]
    from: System,

    /// Its configuration or its list of subscriptions, as YAML or JSON; - is standard input
    file: PathBuf,

    /// Load the hooks of Zero, DocStore or Sloppy as endpoints of this WebhookPortal, in place of printing manifests
    #[arg(long, value_name = "NAME")]
    portal: Option<String>,
    /// The customer of the hooks that name none themselves
    #[arg(long, value_name = "ID", requires = "portal")]
    customer: Option<String>,

    /// Whether to fill in ${VAR} from the environment [default: in a configuration, but not in a list, whose text
    /// others may have written]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    expand_env: Option<bool>,

    #[command(flatten, next_help_heading = "Sloppy's settings, which are in its code")]
    sloppy: SloppySettings,
    #[command(flatten)]
    target: Target,
}

pub fn run(Args { from, file, portal, customer, expand_env, sloppy, target }: Args) -> anyhow::Result<()> {
    ensure!(
        from == System::Sloppy || sloppy.are_default(),
        "the flags for retries and a time-out, and --fallback-secret or OUTBOXD_FALLBACK_SECRET, are for --from sloppy"
    );
    let variables =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let environment = expand_env.unwrap_or(from.is_configured_by_file()).then(|| variables.collect());
    let (text, options) =
        (input::read_text(&file)?, Options { namespace: target.namespace.clone(), environment, sloppy });
    let in_file = |error: String| anyhow!("{}: {error}", file.display());
    if let Some(portal) = portal {
        ensure!(
            !from.is_configured_by_file(),
            "--portal is for --from zero, docstore or sloppy, whose users register their own hooks"
        );
        ensure!(
            options.sloppy.has_no_policy(),
            "with --portal, retries and the time-out are the WebhookPortal's; set them in its spec"
        );
        let hooks = import::hooks(from, &text, options, customer.as_deref()).map_err(in_file)?;
        return super::process::block_on(client::import::run(hooks, &portal, &target));
    }
    let imported = import::import(from, &text, options).map_err(in_file)?;
    warn(&imported.warnings);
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
