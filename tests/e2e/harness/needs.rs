//! Checks for what a test needs of the machine.
//!
//! A test that needs more than Rust and a C compiler says so in its `#[ignore]` attribute. If it is
//! run all the same, these checks make it fail with a message that names what is missing.

use std::path::PathBuf;
use std::process::Command;

/// Fails the test unless what it needs is available.
#[track_caller]
pub(crate) fn require(need: &str, is_available: bool) {
    assert!(is_available, "This test needs {need}. Run it with scripts/test, which provides that.");
}

pub(crate) fn require_root() {
    require("root", nix::unistd::geteuid().is_root());
}

/// Fails the test unless a program of the system answers to `--version`.
pub(crate) fn require_program(name: &str) {
    let output = Command::new(name).arg("--version").output();
    require(name, output.is_ok_and(|output| output.status.success()));
}

/// Returns a Python that has the os-ken app.
pub(crate) fn python() -> PathBuf {
    python_in("SIDESTEP_TEST_PYTHON")
}

/// Returns a Python that has the os-ken app and Faucet, which depends on os-ken 3.
pub(crate) fn faucet_python() -> PathBuf {
    python_in("SIDESTEP_TEST_FAUCET_PYTHON")
}

/// Returns the program `schemathesis`.
pub(crate) fn schemathesis() -> PathBuf {
    python_in("SIDESTEP_TEST_SCHEMATHESIS_PYTHON").with_file_name("schemathesis")
}

fn python_in(variable: &str) -> PathBuf {
    let python = std::env::var_os(variable);
    require(&format!("a Python with its packages, named by {variable}"), python.is_some());
    python.unwrap().into()
}
