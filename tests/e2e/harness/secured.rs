//! A controller with TLS, and the certificates for its clients.

use std::path::{Path, PathBuf};

use sidestep_program::Servers;

use super::{Controller, SQUARE, sidestep};

/// Issues a certificate, and returns its folder.
pub(crate) fn issue(authority: &Path, args: &[&str]) -> PathBuf {
    let command = ["certs", "--json", "--dir", authority.to_str().unwrap()];
    sidestep(&[&command, args].concat()).json()["folder"].as_str().unwrap().into()
}

/// A controller with TLS, on the topology [`SQUARE`].
pub(crate) struct Secured {
    pub authority: tempfile::TempDir,
    pub controller: Controller,
}

impl Secured {
    pub(crate) fn start() -> Self {
        Self::with(&[])
    }

    /// Starts the controller with further arguments.
    pub(crate) fn with(args: &[&str]) -> Self {
        let authority = tempfile::tempdir().unwrap();
        let folder = issue(authority.path(), &["controller", "localhost", "--also", "127.0.0.1"]);
        let topology = SQUARE.replace("{name: b}", "{name: b, datapath_id: 0xb}");
        Self {
            controller: Controller::with_topology(
                &topology,
                &[&["--tls", folder.to_str().unwrap()], args].concat(),
            ),
            authority,
        }
    }

    pub(crate) fn servers(&self, tls: PathBuf) -> Servers {
        Servers { server: vec![self.controller.server.clone()], tls: Some(tls) }
    }

    pub(crate) fn as_role(&self, args: &[&str]) -> Servers {
        self.servers(issue(self.authority.path(), args))
    }
}
