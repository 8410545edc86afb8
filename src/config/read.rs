//! The ways to get a config.

use std::path::Path;
use std::str::FromStr;

use super::{Config, ConfigError, settings, text};

impl Config {
    /// Reads a config file, and the secret files it names. Relative paths start at its directory.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let directory = path.parent().unwrap_or(Path::new(""));
        text::read(path)
            .map_err(|cause| ConfigError::new(format!("cannot read the config: {cause}")))
            .and_then(|text| settings::read(&text, directory))
            .map_err(|error| error.in_file(path))
    }

    /// Reads a config from its text. Relative paths start at the working directory.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        settings::read(&text::normalise(text), Path::new(""))
    }
}

impl FromStr for Config {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::parse(text)
    }
}
