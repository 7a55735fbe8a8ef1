//! Compiles the tc programs, if the feature `ebpf` is on.

use std::env;
use std::path::Path;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    if env::var_os("CARGO_FEATURE_EBPF").is_none() {
        return ExitCode::SUCCESS;
    }
    let variable = |name: &str| env::var(name).unwrap_or_default();
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = if variable("CARGO_CFG_TARGET_ENDIAN") == "big" { "bpfeb" } else { "bpfel" };
    // Debian keeps the kernel's asm/ headers in a folder for each architecture.
    let headers = format!("/usr/include/{}-linux-gnu", variable("CARGO_CFG_TARGET_ARCH"));
    let status = Command::new(&clang)
        .args(["-target", target, "-mcpu=v3", "-idirafter", &headers])
        .args(["-O2", "-g", "-fno-strict-aliasing", "-Wall", "-Wextra", "-Werror"])
        .args(["-c", "bpf/switch.c", "-o"])
        .arg(Path::new(&variable("OUT_DIR")).join("switch.o"))
        .status();
    if status.is_ok_and(|status| status.success()) {
        return ExitCode::SUCCESS;
    }
    eprintln!(
        "{clang} could not compile bpf/switch.c. The feature `ebpf` needs clang and libbpf's \
         headers: apt-get install clang libbpf-dev"
    );
    ExitCode::FAILURE
}
