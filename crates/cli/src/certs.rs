//! `sidestep certs`, a minimal certificate authority for mutual TLS. A certificate carries its
//! holder's role as the organisational unit, and its name as the common name.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use serde_json::json;
use time::{Duration, OffsetDateTime};

use crate::output::Output;

const AUTHORITY_DAYS: i64 = 3650;

#[derive(clap::Args)]
pub(crate) struct Certs {
    /// The role of the certificate's holder
    role: Role,
    /// For an agent, its switch's name or 16-digit datapath id. For a controller, the host name or
    /// address that clients connect to. For a tenant, the `tenant` of its networks. For the other
    /// roles, any name
    name: String,
    /// The folder that holds the certificate authority, which is created on first use, and a
    /// subfolder for each certificate
    #[arg(long, default_value = "certs")]
    dir: PathBuf,
    /// Further host names or addresses of a controller
    #[arg(long, value_delimiter = ',')]
    also: Vec<String>,
    /// How many days the certificate is valid
    #[arg(long, default_value_t = 365)]
    days: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Role {
    Controller,
    Operator,
    Viewer,
    Tenant,
    Agent,
}

impl Certs {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let (role, is_server) =
            (sidestep_proto::json::word(self.role), self.role == Role::Controller);
        ensure!(
            is_server || self.also.is_empty(),
            "--also is for a controller's certificate only: leave it out"
        );
        // Request files trim their values, so such a name would match no network.
        ensure!(
            self.role != Role::Tenant || !self.name.is_empty() && self.name == self.name.trim(),
            "a tenant's name may not be empty, or start or end with a space"
        );
        let folder = self.dir.join(format!("{role}-{}", self.name.replace('/', "_")));
        ensure!(
            !folder.exists(),
            "{} exists: move it away to issue a new certificate",
            folder.display()
        );
        let hosts = if is_server { [vec![self.name.clone()], self.also].concat() } else { vec![] };
        let mut params = params(hosts, &role, &self.name, self.days.into())?;
        // Only a controller's certificate may authenticate a server, so no client can pose as one.
        params.extended_key_usages = vec![if is_server {
            ExtendedKeyUsagePurpose::ServerAuth
        } else {
            ExtendedKeyUsagePurpose::ClientAuth
        }];
        params.use_authority_key_identifier_extension = true;

        let (authority, issuer) = authority(&self.dir)
            .with_context(|| format!("cannot use the authority in {}", self.dir.display()))?;
        let key = KeyPair::generate()?;
        write(&folder.join("key.pem"), &key.serialize_pem(), 0o600)?;
        write(&folder.join("cert.pem"), &params.signed_by(&key, &issuer)?.pem(), 0o644)?;
        write(&folder.join("ca.pem"), &authority, 0o644)?;
        output.result(
            || json!({ "folder": folder }),
            || format!("give this {role} --tls {}", folder.display()),
        )
    }
}

fn params(hosts: Vec<String>, unit: &str, name: &str, days: i64) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    params.distinguished_name.push(DnType::CommonName, name);
    // The validity starts an hour ago, to allow for clocks that are behind.
    params.not_before = OffsetDateTime::now_utc() - Duration::HOUR;
    params.not_after = params.not_before + Duration::days(days);
    Ok(params)
}

/// Returns the authority's certificate and its signer, and creates them on first use.
fn authority(folder: &Path) -> Result<(String, Issuer<'static, KeyPair>)> {
    let (certificate_file, key_file) = (folder.join("ca.pem"), folder.join("ca-key.pem"));
    if !certificate_file.exists() && !key_file.exists() {
        let (mut params, key) =
            (params(Vec::new(), "authority", "Sidestep", AUTHORITY_DAYS)?, KeyPair::generate()?);
        (params.is_ca, params.key_usages) =
            (IsCa::Ca(BasicConstraints::Constrained(0)), vec![KeyUsagePurpose::KeyCertSign]);
        write(&key_file, &key.serialize_pem(), 0o600)?;
        write(&certificate_file, &params.self_signed(&key)?.pem(), 0o644)?;
    }
    let certificate = fs::read_to_string(certificate_file)?;
    let issuer =
        Issuer::from_ca_cert_pem(&certificate, KeyPair::from_pem(&fs::read_to_string(key_file)?)?)?;
    Ok((certificate, issuer))
}

/// Creates a file with these permissions, and fails if it exists.
fn write(path: &Path, text: &str, mode: u32) -> Result<()> {
    let write = || {
        fs::create_dir_all(path.with_file_name(""))?;
        File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(path)?
            .write_all(text.as_bytes())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
