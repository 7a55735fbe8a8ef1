//! One party's certificates, from a folder as `sidestep certs` writes it.

use std::path::Path;

use anyhow::{Context, Result};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

pub struct Credentials {
    authority: Certificate,
    identity: Identity,
}

impl Credentials {
    /// Reads `ca.pem`, `cert.pem` and `key.pem`.
    pub fn read(folder: &Path) -> Result<Self> {
        let read = |name| {
            std::fs::read(folder.join(name))
                .with_context(|| format!("--tls: cannot read {}", folder.join(name).display()))
        };
        Ok(Self {
            authority: Certificate::from_pem(read("ca.pem")?),
            identity: Identity::from_pem(read("cert.pem")?, read("key.pem")?),
        })
    }

    /// Takes only clients with a certificate from the same authority.
    pub fn server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .identity(self.identity.clone())
            .client_ca_root(self.authority.clone())
    }

    pub(crate) fn client(&self) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .identity(self.identity.clone())
            .ca_certificate(self.authority.clone())
    }
}
