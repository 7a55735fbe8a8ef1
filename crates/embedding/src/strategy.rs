//! The ways to choose paths and bypasses.

use std::fmt;
use std::str::FromStr;

use crate::Backing;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Takes the cheapest primary with no thought of protection, then protects what it can.
    Basic,
    /// Algorithm 1: prefers links around which a search finds a bypass.
    SpVf,
    /// Algorithm 3: prefers links with room in one of their max-flow tunnels.
    MfVf,
    /// The integer program of equations 1 to 5. Repairs are made as by `SpVf`.
    Exact,
    /// Re-protects, re-packs and borrows idle primary capacity as the load changes.
    #[default]
    Elastic,
    /// `Elastic`, held to the backup pools as the paper's methods are.
    ElasticNoBorrow,
}

impl Strategy {
    pub const ALL: &[Self] =
        &[Self::Basic, Self::SpVf, Self::MfVf, Self::Exact, Self::Elastic, Self::ElasticNoBorrow];

    /// For the elastic strategies: the weakest backing that they give.
    pub(crate) fn reach(self) -> Option<Backing> {
        match self {
            Self::Elastic => Some(Backing::Borrowed),
            Self::ElasticNoBorrow => Some(Backing::Pooled),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Basic => "basic",
            Self::SpVf => "sp-vf",
            Self::MfVf => "mf-vf",
            Self::Exact => "exact",
            Self::Elastic => "elastic",
            Self::ElasticNoBorrow => "elastic-no-borrow",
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
