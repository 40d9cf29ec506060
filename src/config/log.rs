//! The `[log]` table.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::source::{Checked, Node};

#[derive(Debug, Default)]
pub struct LogConfig {
    pub decisions: DecisionLog,
    /// The claims whose values the decision log keeps.
    pub claims: Arc<[String]>,
    /// Whether a write is refused unless its line can be logged.
    pub is_required_for_writes: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum DecisionLog {
    #[default]
    Stdout,
    Off,
    File(PathBuf),
}

impl LogConfig {
    pub(super) fn read(node: &Node, base_dir: &Path) -> Checked<Self> {
        let table = node.fields(&["decisions", "claims", "required_for_writes"])?;
        let decisions = table.or("decisions", DecisionLog::Stdout, |node| {
            destination(node, base_dir)
        });
        let claims = table.or("claims", Vec::new(), |node| {
            node.one_or_list(|name| name.name())
        });
        let is_required = table.or("required_for_writes", false, |node| {
            match (node.boolean()?, &decisions) {
                (true, Ok(DecisionLog::Off)) => Err(node.fail_with(
                    "`required_for_writes` would refuse every write, as the log is off",
                    "set `decisions` to `stdout` or a path",
                )),
                (is_required, _) => Ok(is_required),
            }
        });
        Ok(Self {
            decisions: decisions?,
            claims: claims?.into(),
            is_required_for_writes: is_required?,
        })
    }
}

fn destination(node: &Node, base_dir: &Path) -> Checked<DecisionLog> {
    let target = node.name()?;
    match target.to_ascii_lowercase().as_str() {
        "stdout" => Ok(DecisionLog::Stdout),
        "off" => Ok(DecisionLog::Off),
        _ if target.contains(['.', '/', '\\']) => Ok(DecisionLog::File(base_dir.join(target))),
        // Otherwise `stderr` or `none` would quietly become the name of a file.
        _ => Err(node.fail_with(
            "`decisions` must be `stdout`, `off` or a path",
            format!("for a file of that name, write `./{}`", node.written()),
        )),
    }
}
