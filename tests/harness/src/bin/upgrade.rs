//! `make test-upgrade` and `make record-release`

use std::{path::Path, process::ExitCode};

use harness::upgrade;

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[1..] {
        ["run", release, outboxd] => {
            let report = upgrade::run(Path::new(release), Path::new(outboxd)).await;
            println!("\n{report}");
            Ok(if report.is_sound() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
        }
        ["record", release, directory] => {
            upgrade::record(Path::new(release), Path::new(directory)).await.map(|()| ExitCode::SUCCESS)
        }
        _ => anyhow::bail!(
            "usage: upgrade run RELEASE-DIRECTORY PATH-OF-OUTBOXD, or upgrade record RELEASE-DIRECTORY DIRECTORY"
        ),
    }
}
