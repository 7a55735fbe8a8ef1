//! Compiles the `.proto` files with protox, so that no system `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

/// The messages that were released with `Eq` and `Hash`, and for which prost no longer derives them
/// because they now hold a floating-point number or a list of messages. `Change` is part of `Event`.
const RELEASED_WITH_EQ: [&str; 5] = ["Cable", "Change", "Event", "LinkStatus", "Traffic"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=sidestep");
    let files =
        ["controller", "discovery", "southbound"].map(|name| format!("sidestep/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    let mut builder = tonic_prost_build::configure();
    for message in RELEASED_WITH_EQ {
        builder =
            builder.message_attribute(format!(".sidestep.v1.{message}"), "#[derive(Eq, Hash)]");
    }
    builder.compile_fds(descriptors)?;
    let generated = out.join("sidestep.v1.rs");
    fs::write(&generated, with_default_methods(&fs::read_to_string(&generated)?))?;
    Ok(())
}

/// Gives each method of a server trait a default body that answers UNIMPLEMENTED, so that adding a
/// method breaks no existing server. tonic's own default stubs would remove the traits' stream
/// types, which are released API. An associated type cannot have a default, so a new method that
/// answers with a stream needs a new service.
fn with_default_methods(code: &str) -> String {
    const BODY: &str = r#"{ _ = request; Err(tonic::Status::unimplemented("not implemented")) }"#;
    let mut lines = Vec::new();
    let mut in_signature = false;
    for line in code.lines() {
        // This skips the clients' methods, which start with `pub async fn`.
        in_signature |= line.trim_start().starts_with("async fn ");
        match line.strip_suffix(';').filter(|_| in_signature) {
            Some(end) => {
                lines.push(format!("{end} {BODY}"));
                in_signature = false;
            }
            None => lines.push(line.to_owned()),
        }
    }
    lines.join("\n")
}
