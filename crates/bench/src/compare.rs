//! Compares this build with a baseline, which is the programs of a release, in one run.
//!
//! The speed of a machine drifts. So the two builds take turns, each round gives one ratio, and the
//! tables show the median of those ratios.

use std::path::PathBuf;

use anyhow::Result;

/// The options of a benchmark that compares.
#[derive(clap::Args)]
pub(crate) struct Comparison {
    /// The folder with the programs of a release to compare with
    #[arg(long)]
    baseline: Option<PathBuf>,
    /// How many times to measure each build
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,
}

impl Comparison {
    /// Returns this build, and then the baseline if there is one.
    pub(crate) fn builds(&self) -> Result<Vec<Build>> {
        let mut builds = vec![Build::own()?];
        if let Some(folder) = &self.baseline {
            builds.push(Build { folder: std::path::absolute(folder)? });
        }
        Ok(builds)
    }
}

/// One build of Sidestep's programs.
pub(crate) struct Build {
    folder: PathBuf,
}

impl Build {
    /// Returns the build that this program is part of.
    pub(crate) fn own() -> Result<Self> {
        Ok(Self { folder: std::env::current_exe()?.with_file_name("") })
    }

    pub(crate) fn program(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }
}

/// The titles of the cells that [`Samples::cells`] returns.
pub(crate) const COLUMNS: &str = "this build | baseline | ratio (range)";

/// The result of each round, for this build and then for the baseline.
pub(crate) struct Samples<T>(Vec<Vec<T>>);

impl<T> Samples<T> {
    /// Measures each subject once in each round. The subjects take turns to go first.
    pub(crate) fn collect<Subject>(
        subjects: &mut [Subject],
        rounds: u32,
        mut measure: impl FnMut(&mut Subject) -> Result<T>,
    ) -> Result<Self> {
        let mut samples: Vec<_> = subjects.iter().map(|_| Vec::new()).collect();
        for round in 0..rounds as usize {
            for turn in 0..subjects.len() {
                let position = (round + turn) % subjects.len();
                samples[position].push(measure(&mut subjects[position])?);
            }
        }
        Ok(Self(samples))
    }

    /// Takes samples that the caller has collected, in the same order as the builds.
    pub(crate) fn new(by_build: Vec<Vec<T>>) -> Self {
        Self(by_build)
    }

    /// Returns three table cells for one figure: this build's median, the baseline's median, and the
    /// median and range of the rounds' ratios of this build to the baseline.
    pub(crate) fn cells(&self, decimals: usize, figure: impl Fn(&T) -> f64) -> String {
        let own: Vec<_> = self.0[0].iter().map(&figure).collect();
        let Some(baseline) = self.0.get(1) else {
            return format!("{:.decimals$} | - | -", Spread::of(own).median);
        };
        let baseline: Vec<_> = baseline.iter().map(&figure).collect();
        let ratios = Spread::of(own.iter().zip(&baseline).map(|(own, base)| own / base).collect());
        format!(
            "{:.decimals$} | {:.decimals$} | {:.2} ({:.2} to {:.2})",
            Spread::of(own).median,
            Spread::of(baseline).median,
            ratios.median,
            ratios.least,
            ratios.most
        )
    }
}

struct Spread {
    least: f64,
    median: f64,
    most: f64,
}

impl Spread {
    fn of(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        Self { least: values[0], median, most: values[last] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_builds_take_turns_and_one_slow_round_does_not_move_the_ratio() {
        let mut order = String::new();
        let mut subjects = [('a', [2.0, 40.0, 6.0].iter()), ('b', [1.0, 2.0, 3.0].iter())];
        let samples = Samples::collect(&mut subjects, 3, |(name, times)| {
            order.push(*name);
            Ok(*times.next().unwrap())
        });
        assert_eq!(order, "abbaab");
        assert_eq!(samples.unwrap().cells(0, |&time| time), "6 | 2 | 2.00 (2.00 to 20.00)");
    }

    #[test]
    fn with_no_baseline_there_is_no_ratio() {
        assert_eq!(Samples(vec![vec![1.0, 2.0]]).cells(1, |&time| time), "1.5 | - | -");
    }
}
