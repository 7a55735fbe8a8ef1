//! The ways to choose paths and bypasses.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Takes the cheapest primary with no thought of protection, then protects what it can.
    Basic,
    /// Algorithm 1: prefers links around which a search finds a bypass.
    SpVf,
    /// Algorithm 3: prefers links with room in one of their max-flow tunnels.
    #[default]
    MfVf,
    /// The integer program of equations 1 to 5. Repairs are made as by `SpVf`.
    Exact,
}

impl Strategy {
    pub const ALL: &[Self] = &[Self::Basic, Self::SpVf, Self::MfVf, Self::Exact];

    pub fn name(self) -> &'static str {
        match self {
            Self::Basic => "basic",
            Self::SpVf => "sp-vf",
            Self::MfVf => "mf-vf",
            Self::Exact => "exact",
        }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Strategy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.iter().copied().find(|strategy| strategy.name() == text).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|strategy| strategy.name()).collect();
            format!("unknown strategy {text:?}: choose from {}", names.join(", "))
        })
    }
}
