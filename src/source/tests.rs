//! From a file's text to the problem as it is printed.

use serde_json::json;

use super::*;

fn check(format: FileFormat, text: &str, load: impl Fn(Node)) -> Problems {
    match Source::parse("f", text, format) {
        Ok(source) => {
            load(source.root());
            source.problems()
        }
        Err(problems) => problems,
    }
}

fn lines(problems: &Problems) -> Vec<String> {
    problems.iter().map(Problem::to_string).collect()
}

fn read_rules(root: Node) {
    let _ = root.get("rules").unwrap_or(root).list(|rule| {
        let rule = rule.fields(&["name", "priority"])?;
        let priority = rule.optional("priority", |node| node.integer(0..=9));
        rule.required("name", Node::name).and(priority)
    });
}

#[test]
fn every_format_reports_every_problem_at_its_line_and_column() {
    for (format, text, [first, second]) in [
        (
            FileFormat::Json,
            "{\"rules\": [{\"name\": \"é\", \"priority\": 10},\n {\"nmae\": 1}]}",
            ["1:38", "2:3"],
        ),
        (
            FileFormat::Json,
            "{\"name\": \"é\", \"priority\": 10}\r\n\r\n{\"nmae\": 1}",
            ["1:27", "3:2"],
        ),
        (
            FileFormat::Yaml,
            "\u{feff}# é😀\nrules:\n- {name: é, priority: 10} # é\n- nmae: 1",
            ["3:23", "4:3"],
        ),
        (
            FileFormat::Toml,
            "[[rules]]\nname = 'é'\npriority = 10\n[[rules]]\n  nmae = 1",
            ["3:12", "5:3"],
        ),
    ] {
        assert_eq!(
            lines(&check(format, text, read_rules)),
            [
                format!("f:{first}: `priority` must be from 0 to 9"),
                format!("f:{second}: unknown key `nmae` (did you mean `name`?)"),
            ]
        );
    }
}

#[test]
fn damage_from_pasting_is_named_in_every_format() {
    for (format, text, cause) in [
        (FileFormat::Json, "{\"a\":\u{a0}1}", "no-break"),
        (FileFormat::Yaml, "- a:\u{a0}1\n  b: 2", "no-break"),
        (FileFormat::Toml, "a =\u{a0}'b'", "no-break"),
        (FileFormat::Toml, "```toml\na = 1\n```", "Markdown fence"),
    ] {
        let shown = check(format, text, read_rules).to_string();
        assert!(shown.contains(cause), "{shown}");
    }
}

#[test]
fn a_record_with_no_file_has_problems_by_path() {
    let source = Source::from_value("request", json!({"rules": [{"name": []}]}));
    read_rules(source.root());
    assert_eq!(
        lines(&source.problems()),
        ["request: rules[0].name: `name` must be text, not a list"]
    );
}

#[test]
fn an_offset_in_a_string_is_found_through_escapes_and_folding() {
    for (format, text, place) in [
        (FileFormat::Json, r#"{"p": "\"\u00e9\" and\nnot"}"#, "1:24"),
        (FileFormat::Yaml, "p: >\n  'é' and\n  not\n", "3:3"),
        (FileFormat::Yaml, "p: '''é'' and not'", "1:15"),
        (FileFormat::Toml, "p = '''\n'é' and\n   not'''", "3:4"),
    ] {
        let problems = check(format, text, |root| {
            let node = root.get("p").unwrap();
            node.fail_at(node.written().find("not").unwrap(), "here", None);
        });
        assert_eq!(lines(&problems), [format!("f:{place}: here")], "{text}");
    }
}

#[test]
fn a_problem_is_shown_with_its_one_line_and_no_colour() {
    let problems = check(FileFormat::Yaml, "# before\n- nmae: x\n# after", read_rules);
    let expected = [
        "  × unknown key `nmae`",
        "   ╭─[f:2:3]",
        " 2 │ - nmae: x",
        "   ·   ────",
        "   ╰────",
        "  help: did you mean `name`?",
        "",
        "1 problem",
    ];
    assert_eq!(problems.to_string(), expected.join("\n"));
    assert!(problems.coloured().to_string().contains('\u{1b}'));
}

#[test]
fn a_quote_is_short_and_holds_no_control_characters() {
    let padding = "{\"name\":\"é\"},".repeat(500);
    let text =
        format!("[{padding}{{\"name\":\"x\",\"\\u001b[2J\":\"\u{9b}\"}},{padding}{{\"name\":1}}]");
    let shown = check(FileFormat::Json, &text, read_rules).to_string();
    assert!(shown.contains("f:1:6514") && shown.len() < 800, "{shown}");
    assert!(!shown.contains(['\u{1b}', '\u{9b}']));
}

#[test]
fn numbers_are_read_however_they_were_exported_unless_ambiguous() {
    let read = |value| Source::from_value("", value).root().integer(0..=9999).ok();
    for value in [
        json!(10),
        json!(10.0),
        json!(" 10"),
        json!({"$numberInt": "10"}),
        json!({"$numberDouble": "10.0"}),
    ] {
        assert_eq!(read(value), Some(10));
    }
    for value in [
        json!(10.5),
        json!("1,000"),
        json!("1.000"),
        json!(""),
        json!(true),
        json!([10]),
    ] {
        assert_eq!(read(value), None);
    }
}

#[test]
fn damaged_files_give_a_problem_that_can_be_printed() {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = "{}[]\"'\\:,=#&*!|>-.é😀\n\t ".chars().collect();
    for (format, clean) in [
        (
            FileFormat::Json,
            "{\"rules\": [{\"name\": \"é\\n\", \"priority\": 10},\n {\"x\": [1]}]}",
        ),
        (
            FileFormat::Yaml,
            "rules:\n- &a {name: é, priority: 10}\n- <<: *a\n  x: |\n    é\n",
        ),
        (
            FileFormat::Toml,
            "[[rules]]\nname = '''é'''\npriority = 10\nx.y = {z = [1]}\n",
        ),
    ] {
        for _ in 0..500 {
            let mut text: Vec<_> = clean.chars().collect();
            let at = random.usize(..text.len());
            text[at] = noise[random.usize(..noise.len())];
            text.truncate(random.usize(1..text.len() * 3));
            let problems = check(format, &String::from_iter(text), |root| {
                read_rules(root.clone());
                root.fail("always");
            });
            assert!(problems.to_string().starts_with("  × "), "{problems:?}");
        }
    }
}
