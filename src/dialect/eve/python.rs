//! The Python syntax that Eve accepts in `where` and `sort`. It is translated, never forwarded.

use serde_json::{Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::{Rfc2822, Rfc3339};

use crate::document::FieldPath;

/// Reads comparisons joined by `and` and `or`, such as `status == "open" and (qty > 1 or vip == True)`.
pub fn filter(text: &str, nesting: usize) -> Result<Value, String> {
    let mut reader = PythonReader { rest: text };
    let filter = reader.any_of(nesting)?;
    reader.end().map(|()| filter)
}

/// Reads a list of pairs, such as `[("total", -1), ("item", 1)]`.
pub fn pairs(text: &str) -> Result<Vec<(String, Value)>, String> {
    let mut reader = PythonReader { rest: text };
    let mut pairs = Vec::new();
    reader.expect("[")?;
    while !reader.eat("]") {
        let close = if reader.eat("[") {
            "]"
        } else {
            reader.expect("(").map(|()| ")")?
        };
        let name = reader.string()?;
        reader.expect(",")?;
        let direction = match reader.eat("{") {
            true => reader.rest_of_dictionary()?,
            false => reader.literal()?,
        };
        pairs.push((name, direction));
        reader.expect(close)?;
        reader.eat(",");
    }
    reader.end().map(|()| pairs)
}

struct PythonReader<'a> {
    rest: &'a str,
}

impl<'a> PythonReader<'a> {
    /// One with a single text, such as `{"$meta": "textScore"}`.
    fn rest_of_dictionary(&mut self) -> Result<Value, String> {
        let key = self.string()?;
        self.expect(":")?;
        let dictionary = Value::from_iter([(key, self.string()?)]);
        self.expect("}").map(|()| dictionary)
    }

    fn any_of(&mut self, nesting: usize) -> Result<Value, String> {
        self.joined("or", |reader| {
            reader.joined("and", |reader| reader.comparison(nesting))
        })
    }

    fn joined(
        &mut self,
        word: &str,
        part: impl Fn(&mut Self) -> Result<Value, String>,
    ) -> Result<Value, String> {
        let first = part(self)?;
        let mut others = Vec::new();
        while self.peek_word() == word {
            self.word();
            others.push(part(self)?);
        }
        if others.is_empty() {
            return Ok(first);
        }
        others.insert(0, first);
        Ok(json!({format!("${word}"): others}))
    }

    fn comparison(&mut self, nesting: usize) -> Result<Value, String> {
        if self.eat("(") {
            // Each level becomes up to four levels of JSON.
            let inner = self.any_of(nesting.checked_sub(4).ok_or("it is nested too deeply")?)?;
            return self.expect(")").map(|()| inner);
        }
        let field = FieldPath::parse(self.word()).map_err(|_| self.wanted("a field name"))?;
        let operators = [
            ("==", "$eq"),
            ("!=", "$ne"),
            (">=", "$gte"),
            ("<=", "$lte"),
            (">", "$gt"),
            ("<", "$lt"),
        ];
        let (_, operator) = operators
            .into_iter()
            .find(|(sign, _)| self.eat(sign))
            .ok_or_else(|| self.wanted("a comparison"))?;
        Ok(json!({field.as_str(): {operator: self.literal()?}}))
    }

    fn literal(&mut self) -> Result<Value, String> {
        if self.rest.trim_start().starts_with(['"', '\'']) {
            return self.string().map(Value::String);
        }
        let sign = if self.eat("-") { "-" } else { "" };
        match (sign, self.word()) {
            ("", "True") => Ok(true.into()),
            ("", "False") => Ok(false.into()),
            ("", "None") => Ok(Value::Null),
            ("", "ObjectId") => {
                self.expect("(")?;
                let hex = self.string()?;
                self.expect(")").map(|()| hex.into())
            }
            ("", "datetime") => self.datetime(),
            // Eve takes a bare name for its text.
            ("", name) if name.starts_with(|c: char| c.is_alphabetic() || c == '_') => {
                Ok(name.into())
            }
            (_, digits) => format!("{sign}{digits}")
                .parse()
                .map(Value::Number)
                .map_err(|_| self.wanted("a number, a name or a quoted string")),
        }
    }

    /// The arguments of `datetime`, as the text that Eve turns back into that date.
    fn datetime(&mut self) -> Result<Value, String> {
        self.expect("(")?;
        let mut parts = [0u16; 6];
        for part in &mut parts {
            if let Ok(number) = self.peek_word().parse() {
                *part = number;
                self.word();
                self.eat(",");
            }
        }
        self.expect(")")?;
        let [year, month, day, hour, minute, second] = parts;
        let text = format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z");
        let date = OffsetDateTime::parse(&text, &Rfc3339).map_err(|_| "there is no such date")?;
        let text = date
            .format(&Rfc2822)
            .map_err(|_| "the date is before 1900")?;
        Ok(text.replace("+0000", "GMT").into())
    }

    fn string(&mut self) -> Result<String, String> {
        let quote = ["\"", "'"]
            .into_iter()
            .find(|quote| self.eat(quote))
            .ok_or_else(|| self.wanted("a quoted string"))?;
        let (text, rest) = self
            .rest
            .split_once(quote)
            .ok_or("a string is not closed")?;
        if text.contains('\\') {
            return Err("escapes are not read in Python syntax; use JSON".to_owned());
        }
        self.rest = rest;
        Ok(text.to_owned())
    }

    fn peek_word(&self) -> &'a str {
        self.rest
            .trim_start()
            .split(|c: char| !(c.is_alphanumeric() || c == '_' || c == '.'))
            .next()
            .unwrap_or_default()
    }

    fn word(&mut self) -> &'a str {
        let word = self.peek_word();
        self.eat(word);
        word
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest
            .trim_start()
            .strip_prefix(token)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn expect(&mut self, token: &str) -> Result<(), String> {
        if self.eat(token) {
            Ok(())
        } else {
            Err(self.wanted(&format!("`{token}`")))
        }
    }

    fn end(&self) -> Result<(), String> {
        if self.rest.trim().is_empty() {
            Ok(())
        } else {
            Err(self.wanted("the end"))
        }
    }

    fn wanted(&self, what: &str) -> String {
        format!(
            "expected {what} before {:?}",
            self.rest.chars().take(20).collect::<String>()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn and_binds_tighter_than_or() {
        assert_eq!(
            filter("a.b==-2 or c != 'x' and (d<=1.5)", 100),
            Ok(
                json!({"$or": [{"a.b": {"$eq": -2}}, {"$and": [{"c": {"$ne": "x"}}, {"d": {"$lte": 1.5}}]}]})
            )
        );
    }

    #[test]
    fn what_is_not_a_comparison_is_an_error() {
        assert_eq!(
            filter("a == 1b", 100),
            Err("expected a number, a name or a quoted string before \"\"".into())
        );
        assert_eq!(
            filter("a == 1; pin == 2", 100),
            Err("expected the end before \"; pin == 2\"".into())
        );
        assert_eq!(
            filter(&"(".repeat(500), 100),
            Err("it is nested too deeply".into())
        );
    }

    #[test]
    fn pairs_may_be_tuples_or_lists() {
        assert_eq!(
            pairs(r#"[("a", -1), ['b', 1]]"#),
            Ok(vec![("a".into(), json!(-1)), ("b".into(), json!(1))])
        );
    }
}
