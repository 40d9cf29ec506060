//! What is wrong with an operator's files, ready to print.

use std::fmt;

use miette::{
    Diagnostic, GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteError,
    MietteSpanContents, SourceCode, SourceSpan, SpanContents,
};

use super::excerpt::{FileLocation, Highlight, printable};
use super::outline::PathStep;

/// Every problem that a load found. It holds no secret, so it can be printed or logged.
#[derive(Debug, Default)]
pub struct Problems(Vec<Problem>);

/// Displays as one line: `file:line:column: message (advice)`.
#[derive(Debug, PartialEq, Eq)]
pub struct Problem {
    pub file: String,
    /// Such as `acl[2].predicate`; empty for the file as a whole.
    pub path: String,
    pub message: String,
    pub advice: Option<String>,
    pub place: Option<FileLocation>,
}

/// Proof that a problem was recorded, so that a loader cannot fail without saying why.
#[derive(Clone, Copy, Debug)]
pub struct Reported(pub(super) ());

pub type Checked<T> = Result<T, Reported>;

pub(super) struct RawProblem {
    pub path: Vec<PathStep<String>>,
    pub target: Highlight,
    pub message: String,
    pub advice: Option<String>,
}

impl Problems {
    /// What was loaded, but only if nothing at all was wrong.
    pub fn or_loaded<T>(self, loaded: Checked<T>) -> Result<T, Self> {
        loaded.ok().filter(|_| self.0.is_empty()).ok_or(self)
    }

    pub fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Records why a file could not be read.
    pub fn take(&mut self, failure: Self) -> Reported {
        self.append(failure);
        Reported(())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Problem> {
        self.0.iter()
    }

    /// What `Display` gives, with colour for a terminal.
    pub fn coloured(&self) -> impl fmt::Display {
        fmt::from_fn(|f| self.render(f, GraphicalTheme::unicode()))
    }

    fn render(&self, f: &mut fmt::Formatter<'_>, theme: GraphicalTheme) -> fmt::Result {
        let handler = GraphicalReportHandler::new_themed(theme)
            .with_context_lines(0)
            .with_links(false)
            .with_wrap_lines(false);
        for problem in &self.0 {
            handler.render_report(f, &RenderedProblem(problem))?;
            writeln!(f)?;
        }
        match self.0.len() {
            1 => write!(f, "1 problem"),
            count => write!(f, "{count} problems"),
        }
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.render(f, GraphicalTheme::unicode_nocolor())
    }
}

impl std::error::Error for Problems {}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl FromIterator<Problem> for Problems {
    fn from_iter<I: IntoIterator<Item = Problem>>(problems: I) -> Self {
        Self(problems.into_iter().collect())
    }
}

impl Problem {
    pub fn in_file(file: &str, message: String) -> Self {
        Self {
            file: file.to_owned(),
            path: String::new(),
            message,
            advice: None,
            place: None,
        }
    }

    fn location(&self) -> String {
        match &self.place {
            Some(place) => format!("{}:{}:{}", self.file, place.line, place.column),
            None if self.path.is_empty() => self.file.clone(),
            None => format!("{}: {}", self.file, self.path),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = format!("{}: {}", self.location(), self.message);
        if let Some(advice) = &self.advice {
            line += &format!(" ({advice})");
        }
        f.write_str(&printable(&line))
    }
}

/// A problem as miette sees it. Its source is the one quoted line, so no other can be shown.
#[derive(Debug)]
struct RenderedProblem<'a>(&'a Problem);

impl fmt::Display for RenderedProblem<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.place.is_none() {
            write!(f, "{}: ", printable(&self.0.location()))?;
        }
        f.write_str(&printable(&self.0.message))
    }
}

impl std::error::Error for RenderedProblem<'_> {}

impl Diagnostic for RenderedProblem<'_> {
    fn help(&self) -> Option<Box<dyn fmt::Display + '_>> {
        Some(Box::new(printable(self.0.advice.as_ref()?)))
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        Some(self)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let mark = self.0.place.as_ref()?.mark.clone();
        Some(Box::new([LabeledSpan::underline(mark)].into_iter()))
    }
}

impl SourceCode for RenderedProblem<'_> {
    fn read_span<'a>(
        &'a self,
        _: &SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let place = self.0.place.as_ref().ok_or(MietteError::OutOfBounds)?;
        Ok(Box::new(MietteSpanContents::new_named(
            printable(&self.0.file),
            place.quote.as_bytes(),
            (0..place.quote.len()).into(),
            place.line.saturating_sub(1),
            place.column.saturating_sub(1),
            1,
        )))
    }
}
