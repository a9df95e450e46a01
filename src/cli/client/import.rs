//! The part of `outboxd import --portal` that loads the hooks through the API.

use anyhow::ensure;
use reqwest::Method;

use super::{
    CommandError,
    customers::Customers,
    output::{print, warn},
    target::Target,
};
use crate::{
    api::model::{EndpointImported, ImportOutcome},
    import::{Hook, Hooks},
};

pub async fn run(hooks: Hooks, portal: &str, target: &Target) -> anyhow::Result<()> {
    let Hooks { hooks, warnings, mut left_out } = hooks;
    warn(&warnings);
    ensure!(!hooks.is_empty() || left_out == 0, "nothing could be imported, as the warnings say");
    let (customers, mut outcomes) = (Customers::connect(target, Some(portal)).await?, Vec::new());
    for Hook { path, customer, id, endpoint } in hooks {
        let request = customers.request(Method::PUT, &[&customer, "endpoints", &id]).json(&endpoint);
        match customers.api.call::<EndpointImported>(request).await {
            Ok(answer) => {
                warn(&answer.value.warnings.iter().map(|warning| format!("{path}: {warning}")).collect::<Vec<_>>());
                outcomes.push(answer.value.outcome);
            }
            Err(error) if matches!(error.downcast_ref(), Some(CommandError::Unacceptable { .. })) => {
                warn(&[format!("{path}: LEFT OUT: {error}")]);
                left_out += 1;
            }
            Err(error) => return Err(error),
        }
    }
    let [added, updated, unchanged, kept] =
        [ImportOutcome::Added, ImportOutcome::Updated, ImportOutcome::Unchanged, ImportOutcome::Kept]
            .map(|wanted| outcomes.iter().filter(|outcome| **outcome == wanted).count());
    print(&format!(
        "endpoints: added {added}, updated {updated}, unchanged {unchanged}, kept as their customers edited them {kept}, left out {left_out}"
    ));
    let why = "some entries were left out, as the warnings say; mend them, and run this again";
    ensure!(left_out == 0, CommandError::CheckFailed(why.to_owned()));
    Ok(())
}
