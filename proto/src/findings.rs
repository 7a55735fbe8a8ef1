//! Findings and fault texts that several programs share, such as `sidestep doctor` and
//! `fastreroute-agent --check`.

use crate::json::word;
use crate::v1::finding::Severity;
use crate::v1::{self, Finding};

#[doc(hidden)]
impl Finding {
    pub fn error(problem: impl Into<String>, cure: impl Into<String>) -> Self {
        let (problem, cure) = (problem.into(), cure.into());
        Self { severity: Severity::Error.into(), subject: String::new(), problem, cure }
    }

    pub fn warning(problem: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { severity: Severity::Warning.into(), ..Self::error(problem, cure) }
    }

    /// Sets the finding's subject, such as "switch a".
    pub fn about(self, subject: String) -> Self {
        Self { subject, ..self }
    }
}

/// The fault that an agent reports for a port that has a carrier, and whose BFD session has failed.
#[doc(hidden)]
pub const BFD_DOWN: &str = "BFD is down";

/// Describes a link's port that cannot carry traffic, for `LinkStatus.reason`.
pub fn port_fault(port: &str, switch: &str, fault: &str) -> String {
    format!("port {port} of {switch}: {fault}")
}

/// Returns whether a `LinkStatus.reason` has a [`port_fault`] for this port. No other field of the
/// API reports one.
pub fn has_port_fault(reason: &str, port: &str, switch: &str) -> bool {
    reason.contains(&port_fault(port, switch, ""))
}

/// Formats a share of lost frames as a percentage, with two significant digits.
pub fn percent(share: f64) -> String {
    let percent = 100.0 * share;
    let decimals =
        if percent > 0.0 { (1.0 - percent.log10().floor()).clamp(0.0, 4.0) } else { 0.0 };
    format!("{percent:.*}%", decimals as usize)
}

/// Says why a link's bookings are not guaranteed, if they are known not to be.
pub fn unguaranteed(link: &v1::LinkStatus) -> Option<String> {
    let fault = &link.guarantee_fault;
    (link.guaranteed == Some(false)).then(|| format!("bookings are not guaranteed: {fault}"))
}

/// The remedy for a network that [`unattached`] warns about.
#[doc(hidden)]
pub const ATTACH: &str = "give from_port and to_port, or give the switches an access_port";

/// Returns a warning that these virtual links lack an attachment, or `None` if there are none.
#[doc(hidden)]
pub fn unattached<'a>(mut links: impl Iterator<Item = &'a str>) -> Option<String> {
    let first = links.next()?;
    Some(match links.count() {
        0 => format!(
            "its virtual link {first} has an end with no attachment, so it carries no traffic"
        ),
        more => format!(
            "its virtual link {first} and {more} more have an end with no attachment, so they carry no traffic"
        ),
    })
}

/// Returns the warning for a switch that two agents claim.
#[doc(hidden)]
pub fn contested(v1::SwitchFault { switch, reason }: &v1::SwitchFault) -> Finding {
    Finding::warning(reason, "stop one of them, or give each its own --switch")
        .about(format!("switch {switch}"))
}

/// Sorts errors before warnings.
pub fn sort(findings: &mut [Finding]) {
    findings.sort_by_key(|finding| std::cmp::Reverse(finding.severity()));
}

pub fn has_error(findings: &[Finding]) -> bool {
    findings.iter().any(|finding| finding.severity() == Severity::Error)
}

/// Formats the findings for a terminal.
pub fn text(findings: &[Finding]) -> String {
    let describe = |finding: &Finding| {
        let Finding { subject, problem, cure, .. } = finding;
        format!("{}: {subject}: {problem}\n  cure: {cure}", word(finding.severity()))
    };
    if findings.is_empty() {
        return "nothing was found that would stop protection from working".to_owned();
    }
    findings.iter().map(describe).collect::<Vec<_>>().join("\n")
}
