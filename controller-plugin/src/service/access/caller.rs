//! Who makes a call. A client certificate's organisational unit is its role, and its common name is
//! its name.

use std::sync::Arc;

use sidestep_embedding::internal::{NodeSpec, Substrate};
use sidestep_proto::json::word;
use sidestep_proto::{NOTE_METADATA, v1};
use tonic::transport::CertificateDer;
use tonic::{Request, Result, Status};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::intent::Author;

const MAX_NOTE_BYTES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Operator,
    Viewer,
    Tenant,
    Agent,
}

#[derive(Clone, Debug)]
pub(crate) struct Caller {
    pub(super) role: Role,
    /// For an agent, this is its switch's name, or its datapath id in 16 hexadecimal digits. For a
    /// tenant, it is the `tenant` of its networks.
    name: Arc<str>,
}

impl Caller {
    /// Returns the caller whom the guard has admitted. A call that did not pass it is refused.
    pub(crate) fn of<T>(request: &Request<T>) -> Result<&Self> {
        let unchecked = || Status::permission_denied("the call has not passed access control");
        request.extensions().get().ok_or_else(unchecked)
    }

    /// Identifies the peer of a connection. With no TLS, whoever can connect is an operator.
    pub(super) fn identify<T>(request: &Request<T>, tls: bool) -> Result<Self> {
        if !tls {
            return Ok(Self { role: Role::Operator, name: "".into() });
        }
        let caller = request.peer_certs().and_then(|chain| Self::in_certificate(chain.first()?));
        caller.ok_or_else(|| {
            Status::unauthenticated(
                "the certificate names no role: its OU must be operator, viewer, tenant or agent, \
                 and the last two need a CN",
            )
        })
    }

    fn in_certificate(certificate: &CertificateDer) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(certificate).ok()?;
        let subject = certificate.subject();
        let name = subject.iter_common_name().next().and_then(|name| name.as_str().ok());
        let name = name.unwrap_or_default();
        let role = match subject.iter_organizational_unit().next()?.as_str().ok()? {
            "operator" => Role::Operator,
            "viewer" => Role::Viewer,
            "tenant" if !name.is_empty() => Role::Tenant,
            "agent" if !name.is_empty() => Role::Agent,
            _ => return None,
        };
        Some(Self { role, name: name.into() })
    }

    pub(super) fn tenant(&self) -> Option<Arc<str>> {
        (self.role == Role::Tenant).then(|| self.name.clone())
    }

    /// Returns what the history records of a change that this caller asks for.
    pub(super) fn author<T>(&self, request: &Request<T>) -> Result<Author> {
        let name = match request.remote_addr() {
            Some(address) if request.peer_certs().is_none() => {
                address.ip().to_canonical().to_string()
            }
            _ => format!("{} {}", word(self.role), self.name).trim_end().to_owned(),
        };
        Ok(Author { name, note: note(request)? })
    }

    pub(crate) fn describe(&self) -> v1::Caller {
        v1::Caller { role: word(self.role), name: self.name.to_string() }
    }

    /// Checks that the caller is the switch's agent. An operator also passes, because a host
    /// controller may program switches itself.
    pub(crate) fn may_speak_for(&self, switch: &NodeSpec, known: &Substrate) -> Result<()> {
        let name = &*self.name;
        let is_named = name == switch.name
            || known.node_named(name).is_some_and(|node| known[node].name == switch.name)
            || switch.datapath_id.is_some_and(|id| name == format!("{id:016x}"));
        match self.role {
            Role::Operator => Ok(()),
            Role::Agent if is_named => Ok(()),
            _ => Err(self.may_not("speak for this switch")),
        }
    }

    pub(super) fn may_not(&self, action: &str) -> Status {
        let who = match self.role {
            Role::Agent => format!("the agent of {}", self.name),
            Role::Operator => "an operator".to_owned(),
            role => format!("a {}", word(role)),
        };
        Status::permission_denied(format!("{who} may not {action}"))
    }
}

/// Returns the note in a call's metadata, or an empty one if there is none.
fn note<T>(request: &Request<T>) -> Result<String> {
    let invalid = |problem: &str| Status::invalid_argument(format!("note: {problem}"));
    let Some(value) = request.metadata().get_bin(NOTE_METADATA) else { return Ok(String::new()) };
    let bytes = value.to_bytes().map_err(|_| invalid("binary metadata must be in Base64"))?;
    let note = str::from_utf8(&bytes).map_err(|_| invalid("must be UTF-8 text"))?;
    if note.len() > MAX_NOTE_BYTES {
        let length = note.len();
        return Err(invalid(&format!("is {length} bytes long, and the limit is {MAX_NOTE_BYTES}")));
    }
    // A note is printed on other operators' terminals, which would obey an escape sequence.
    if note.contains(|letter: char| letter.is_control() && !matches!(letter, '\n' | '\t')) {
        return Err(invalid("has a control character"));
    }
    Ok(note.to_owned())
}
