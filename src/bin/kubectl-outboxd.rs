//! Lets kubectl find `outboxd` as the plugin `kubectl outboxd`.

use std::{os::unix::process::CommandExt, process::Command};

fn main() -> std::process::ExitCode {
    let beside = std::env::current_exe().map(|own| own.with_file_name("outboxd")).ok().filter(|path| path.exists());
    let error = Command::new(beside.unwrap_or("outboxd".into())).args(std::env::args_os().skip(1)).exec();
    eprintln!("error: could not run outboxd: {error}");
    std::process::ExitCode::FAILURE
}
