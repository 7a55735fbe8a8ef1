//! Single values in files. Each is parsed from its text, so `10`, `"10"` and `1e1` are the same.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};
use sidestep_embedding::internal::{Bandwidth, Invalid, TeAttributes, VlanSelector};

/// A value that serde reads as text, and then parses with `FromStr`.
#[derive(Clone, Copy)]
pub(crate) struct Scalar<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Scalar<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_string(Text(PhantomData))
    }
}

struct Text<T>(PhantomData<T>);

impl<T: FromStr<Err: Display>> de::Visitor<'_> for Text<T> {
    type Value = Scalar<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Scalar<T>, E> {
        text.trim().parse().map(Scalar).map_err(E::custom)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Number(pub f64);

impl FromStr for Number {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not a number such as 0.5 or 1e-4"))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Count(pub u64);

impl FromStr for Count {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let whole = |n: &f64| n.fract() == 0.0 && (0.0..9e15).contains(n);
        let count = text.parse().ok().or(text.parse().ok().filter(whole).map(|n| n as u64));
        count.map(Self).ok_or_else(|| format!("must be a whole number, 0 or more, not {text:?}"))
    }
}

/// A link's administrative weight.
#[derive(Clone, Copy)]
pub(crate) struct Cost(pub u32);

impl FromStr for Cost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let whole = text.parse().ok().and_then(|Count(count)| u32::try_from(count).ok());
        let cost = whole.filter(|cost| TeAttributes::COSTS.contains(cost));
        cost.map(Self)
            .ok_or_else(|| format!("must be a whole number from 1 to 65535, not {text:?}"))
    }
}

/// A number of bytes, such as `64000`, `250k`, `1.5MB` or `64KiB`.
#[derive(Clone, Copy)]
pub(crate) struct Bytes(pub u64);

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == '/');
        let unit = &text[number.len()..];
        let lower = unit.to_ascii_lowercase();
        if unit.ends_with('b') || ["bit", "ps", "/"].iter().any(|part| lower.contains(part)) {
            return Err(format!("{text:?} reads as bits or a rate: give bytes, such as 250kB"));
        }
        let prefix = ["bytes", "byte", "b"].iter().find_map(|word| lower.strip_suffix(word));
        let scale = match prefix.unwrap_or(&lower) {
            "" => Some(1.0),
            "k" | "kilo" => Some(1e3),
            "m" | "mega" => Some(1e6),
            "g" | "giga" => Some(1e9),
            "ki" => Some(1024.0),
            "mi" => Some(1024.0 * 1024.0),
            "gi" => Some(1024.0 * 1024.0 * 1024.0),
            _ => None,
        };
        match (number.trim().replace('_', "").parse::<f64>(), scale) {
            (Ok(number), Some(scale)) if (0.0..1e18).contains(&(number * scale)) => {
                Ok(Self((number * scale).round() as u64))
            }
            _ => Err(format!("must be bytes, such as 64000, 250kB or 1MiB, not {text:?}")),
        }
    }
}

/// An OpenFlow datapath id, written in hexadecimal as Open vSwitch prints it.
#[derive(Clone, Copy)]
pub(crate) struct DatapathId(pub u64);

impl FromStr for DatapathId {
    type Err = String;

    /// An id of fewer than 16 digits needs `0x`, because it could be meant as decimal.
    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.replace(':', "");
        let digits = digits.strip_prefix("0x").or((digits.len() == 16).then_some(&digits));
        let id = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
        id.map(Self).ok_or_else(|| {
            format!("must be 16 hexadecimal digits, or fewer after 0x, not {text:?}")
        })
    }
}

/// A length of time, such as `90d`. A number with no unit is in hours.
#[derive(Clone, Copy)]
pub(crate) struct Hours(pub f64);

impl Hours {
    /// Returns the probability that a link fails within this time. A file gives either the
    /// probability itself, or the link's mean time between failures.
    pub(crate) fn failure_probability(
        self,
        given: Option<f64>,
        mtbf: Option<Self>,
    ) -> Result<Option<f64>, Invalid> {
        match (given, mtbf.map(|mtbf| -libm::expm1(-self.0 / mtbf.0))) {
            (Some(_), Some(_)) => {
                Err(Invalid::new("mtbf", "give mtbf or failure_probability, not both"))
            }
            (None, Some(1.0)) => {
                Err(Invalid::new("mtbf", "is so far below the horizon that failure is certain"))
            }
            (given, derived) => Ok(given.or(derived)),
        }
    }
}

impl FromStr for Hours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim_end_matches(char::is_alphabetic);
        let unit = match &text[number.len()..] {
            "s" => Some(1.0 / 3600.0),
            "min" => Some(1.0 / 60.0),
            "" | "h" | "hour" | "hours" => Some(1.0),
            "d" | "day" | "days" => Some(24.0),
            "y" | "year" | "years" => Some(8766.0),
            _ => None,
        };
        match (number.trim().parse::<f64>(), unit) {
            (Ok(number), Some(unit)) if number > 0.0 && number.is_finite() => {
                Ok(Self(number * unit))
            }
            _ => Err(format!("must be a time above 0, in s, min, h, d or y, not {text:?}")),
        }
    }
}

/// A delay, such as `2ms`. The unit is required, because formats differ on the default.
#[derive(Clone, Copy)]
pub(crate) struct Latency(pub Duration);

impl FromStr for Latency {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim_end_matches(char::is_alphabetic);
        let nanos = match &text[number.len()..] {
            "s" => Some(1e9),
            "ms" => Some(1e6),
            "us" | "µs" | "μs" => Some(1e3),
            "ns" => Some(1.0),
            _ => None,
        };
        match (number.trim().parse::<f64>(), nanos) {
            (Ok(number), Some(nanos)) if (0.0..1e18).contains(&(number * nanos)) => {
                Ok(Self(Duration::from_nanos((number * nanos).round() as u64)))
            }
            _ => Err(format!("must be a time with its unit, such as 2ms or 500us, not {text:?}")),
        }
    }
}

impl Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ms", self.0.as_nanos() as f64 / 1e6)
    }
}

/// A timeout, such as `300`, `300s` or `5min`. A plain number is in seconds.
pub(crate) struct Timeout(pub Duration);

impl FromStr for Timeout {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim_end_matches(char::is_alphabetic);
        let unit = match &text[number.len()..] {
            "" | "s" | "sec" | "seconds" => Some(1),
            "min" | "minutes" => Some(60),
            "h" | "hours" => Some(3600),
            _ => None,
        };
        let count = number.trim().parse().ok().map(|Count(count)| count);
        match count.zip(unit).and_then(|(count, unit)| count.checked_mul(unit)) {
            Some(seconds) => Ok(Self(Duration::from_secs(seconds))),
            None => Err(format!("must be a whole time such as 300s or 5min, not {text:?}")),
        }
    }
}

/// A yes or a no, in any of the usual spellings.
pub(crate) struct Flag(pub bool);

impl FromStr for Flag {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match &*text.to_lowercase() {
            "true" | "yes" | "y" | "x" | "1" | "1.0" => Ok(Self(true)),
            "false" | "no" | "n" | "0" | "0.0" => Ok(Self(false)),
            _ => Err(format!("must be true or false, not {text:?}")),
        }
    }
}

/// The value of `from_vlan` or `to_vlan`: a VLAN, a range, `untagged` or `rest`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Vlans(pub VlanSelector);

impl Vlans {
    pub(crate) fn one(Count(vlan): Count) -> Self {
        Self(VlanSelector::Vlan(u32::try_from(vlan).unwrap_or(u32::MAX)))
    }
}

impl FromStr for Vlans {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // YAML also allows underscores in a number, and these prefixes.
        let digits = text.replace('_', "");
        let mut radixes = [("0x", 16), ("0o", 8), ("0b", 2)].into_iter();
        let other = radixes.find_map(|(prefix, radix)| {
            u64::from_str_radix(digits.strip_prefix(prefix)?, radix).ok()
        });
        match other.map(Count).or(digits.parse().ok()) {
            Some(vlan) => Ok(Self::one(vlan)),
            None => text.parse().map(Self),
        }
    }
}

/// Splits a cell into names, at commas or semicolons.
pub(crate) fn split_names(text: Option<String>) -> Vec<String> {
    let names = text.iter().flat_map(|text| text.split([',', ';'])).map(str::trim);
    names.filter(|name| !name.is_empty()).map(str::to_owned).collect()
}

/// Parses a bandwidth. A plain number is a multiple of `unit`, rounded to the nearest bit/s.
pub(crate) fn amount(text: &str, unit: Option<Bandwidth>) -> Result<Bandwidth, String> {
    match (text.parse::<f64>(), unit) {
        (Ok(number), Some(unit)) if number > 0.0 => {
            (number * unit.0 as f64).round().max(1.0).to_string().parse()
        }
        _ => text.parse(),
    }
}

pub(crate) fn number(value: Option<Scalar<Number>>) -> Option<f64> {
    value.map(|Scalar(Number(number))| number)
}

pub(crate) fn count(value: Option<Scalar<Count>>) -> Option<u64> {
    value.map(|Scalar(Count(count))| count)
}

/// Converts a count whose range is checked later. One that is too large stays too large.
pub(crate) fn small_count(Count(count): Count) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

pub(crate) fn text(value: Option<Scalar<String>>) -> Option<String> {
    value.map(|Scalar(text)| text)
}

pub(crate) fn texts(values: Option<Vec<Scalar<String>>>) -> Vec<String> {
    values.into_iter().flatten().map(|Scalar(text)| text).collect()
}

pub(crate) fn latency(value: Option<Scalar<Latency>>) -> Option<Duration> {
    value.map(|Scalar(Latency(latency))| latency)
}
