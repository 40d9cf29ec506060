//! Results in the JUnit XML that CI servers read: a suite for each file.

use super::{CaseResult, FileResults};

pub fn junit(results: &[FileResults]) -> String {
    let all: Vec<_> = results.iter().flat_map(|file| &file.cases).collect();
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    xml += &format!("<testsuites name=\"docgate\" {}>\n", counts(&all));
    for FileResults { file, cases } in results {
        let (file, counts) = (escape(file), counts(&Vec::from_iter(cases)));
        xml += &format!("  <testsuite name=\"{file}\" {counts}>\n");
        for case in cases {
            xml += &format!(
                "    <testcase classname=\"{file}\" name=\"{}\"",
                escape(&case.name)
            );
            let Some(first) = case.differences.first() else {
                xml += "/>\n";
                continue;
            };
            let lines = case.differences.iter().chain(&case.notes);
            let text = Vec::from_iter(lines.map(|line| escape(line))).join("\n");
            let message = escape(first);
            xml += &format!(
                ">\n      <failure message=\"{message}\">{text}</failure>\n    </testcase>\n"
            );
        }
        xml += "  </testsuite>\n";
    }
    xml + "</testsuites>\n"
}

fn counts(cases: &[&CaseResult]) -> String {
    let failures = cases.iter().filter(|case| !case.passed()).count();
    format!(
        "tests=\"{}\" failures=\"{failures}\" errors=\"0\"",
        cases.len()
    )
}

/// XML 1.0 has no way at all to write most control characters.
fn escape(text: &str) -> String {
    let is_unwritable = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace(is_unwritable, "\u{fffd}")
}
