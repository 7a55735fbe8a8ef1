//! Reads `--since` and `--until`, and prints times and durations.

use std::time::SystemTime;

use anyhow::{Result, anyhow, ensure};
use sidestep_proto::v1;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

const UNITS: [(&str, f64); 5] =
    [("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("w", 604_800.0)];
/// A plain number is Unix time only from the year 2001 on, so that a year or a duration with no unit
/// is not taken for it.
const UNIX_SECONDS: std::ops::Range<f64> = 1e9..1e11;

#[derive(clap::Args)]
pub(super) struct Period {
    /// The start: a date or a time such as 2026-03, 2026-03-14 or "2026-03-14 22:30" (in UTC, unless
    /// it has an offset), a time ago such as 90s, 10m, 12h or 7d, or Unix time in seconds
    #[arg(long, value_name = "TIME", value_parser = parse, allow_hyphen_values = true)]
    since: Option<u64>,
    /// The end, which is not included, in the same forms [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse, allow_hyphen_values = true)]
    until: Option<u64>,
}

impl Period {
    pub(super) fn message(&self) -> Result<Option<v1::Period>> {
        let is_in_order = self.since.zip(self.until).is_none_or(|(since, until)| since <= until);
        ensure!(is_in_order, "--since is after --until");
        let [since, until] = [self.since, self.until].map(Option::unwrap_or_default);
        Ok(Some(v1::Period { since_unix_micros: since, until_unix_micros: until }))
    }
}

/// Explains the error of a controller that has no history.
pub(super) fn or_too_old<T>(answer: sidestep_client::Result<T>) -> Result<T> {
    answer.map_err(|error| match error.code {
        tonic::Code::Unimplemented => {
            anyhow!("the controller is too old to keep a history: upgrade it")
        }
        _ => error.into(),
    })
}

/// Returns a time in microseconds of Unix time. It is never 0, which the API takes for no time.
fn parse(text: &str) -> Result<u64, String> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    let text = text.trim();
    let unix = text.trim_start_matches('@').parse().ok().filter(|it| UNIX_SECONDS.contains(it));
    let seconds = unix.or_else(|| seconds_ago(text).map(|ago| now - ago));
    let micros = seconds.map(|it| (it * 1e6).round() as i128).or_else(|| calendar_micros(text));
    let problem =
        "give a time such as 2026-03-14, \"2026-03-14 22:30\", 2026-03-14T22:30:00+01:00 or 12h";
    Ok(u64::try_from(micros.ok_or(problem)?).unwrap_or(0).max(1))
}

fn seconds_ago(text: &str) -> Option<f64> {
    if text == "now" {
        return Some(0.0);
    }
    let text = text.trim_start_matches('-').trim_end_matches("ago").trim_end();
    let (count, unit) =
        UNITS.iter().find_map(|(name, unit)| Some((text.strip_suffix(name)?, unit)))?;
    Some(count.trim_end().parse::<f64>().ok().filter(|it| it.is_finite() && *it >= 0.0)? * unit)
}

/// Reads a date or a time, by trying each ending that would make it whole.
fn calendar_micros(text: &str) -> Option<i128> {
    let text = text.trim_end_matches(" UTC").replacen(' ', "T", 1);
    // A time that has a zone and no seconds needs them put in before the zone.
    let with_seconds = text
        .split_at_checked("2026-03-14T22:30".len())
        .map(|(start, zone)| format!("{start}:00{zone}"));
    let endings =
        ["", "Z", "T00:00:00Z", "-01T00:00:00Z", ":00Z"].map(|ending| format!("{text}{ending}"));
    let mut spellings = endings.into_iter().chain(with_seconds);
    let time = spellings.find_map(|whole| OffsetDateTime::parse(&whole, &Rfc3339).ok())?;
    Some(time.unix_timestamp_nanos() / 1000)
}

/// Formats a time as RFC 3339 does, to the millisecond.
pub(super) fn timestamp(unix_micros: u64) -> String {
    let time = OffsetDateTime::from_unix_timestamp_nanos(i128::from(unix_micros) * 1000);
    let time = time.unwrap_or(OffsetDateTime::UNIX_EPOCH);
    let (hour, minute, second, milli) = time.to_hms_milli();
    format!("{}T{hour:02}:{minute:02}:{second:02}.{milli:03}Z", time.date())
}

/// Formats a duration with its two largest units, or with tenths if it is under a minute.
pub(super) fn duration(micros: u64) -> String {
    let seconds = micros / 1_000_000;
    match seconds {
        _ if micros == 0 => "0".into(),
        0 => format!("{}ms", micros.div_ceil(1000)),
        1..60 => format!("{:.1}s", micros as f64 / 1e6),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_time_is_read_and_anything_else_is_refused() {
        for (text, expected) in [
            ("2026-03", "2026-03-01T00:00:00.000Z"),
            ("2026-03-14", "2026-03-14T00:00:00.000Z"),
            ("2026-03-14 22:30", "2026-03-14T22:30:00.000Z"),
            ("2026-03-14T22:30+01:00", "2026-03-14T21:30:00.000Z"),
            ("2026-03-14 22:30:05 UTC", "2026-03-14T22:30:05.000Z"),
            ("2026-03-14T22:30:05.25-02:00", "2026-03-15T00:30:05.250Z"),
            ("1773527405.5", "2026-03-14T22:30:05.500Z"),
        ] {
            assert_eq!(parse(text).map(timestamp).as_deref(), Ok(expected), "{text}");
        }
        let ago = parse("now").unwrap() - parse("1.5h").unwrap();
        assert!((5_390_000_000..=5_400_000_000).contains(&ago), "{ago}");
        for text in ["", "2026", "30", "2026-02-30", "14/03/2026", "infs", "1773527405000", "3y"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
