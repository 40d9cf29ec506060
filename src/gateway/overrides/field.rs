//! The names and values that make an override. A field is given one decoded byte at a time.

use http::Method;
use smallvec::SmallVec;

use crate::refusal::{Cause, Refusal};

/// What Node.js routes, which covers the other frameworks. `M-SEARCH` ends in `SEARCH`.
const METHODS: &str = "ACL BIND CHECKOUT CONNECT COPY DELETE GET HEAD LINK LOCK MERGE MKACTIVITY \
    MKCALENDAR MKCOL MOVE NOTIFY OPTIONS PATCH POST PROPFIND PROPPATCH PURGE PUT QUERY REBIND REPORT \
    SEARCH SOURCE SUBSCRIBE TRACE UNBIND UNLINK UNLOCK UNSUBSCRIBE";

/// Longer than any method, and than any override's name.
const MAX_LETTERS: usize = 48;
type Letters = SmallVec<[u8; MAX_LETTERS]>;

/// CGI-style servers read every separator as the same, so only the letters count.
pub(in crate::gateway) fn is_header(name: &str) -> bool {
    if !name.as_bytes().windows(6).any(|it| it == b"method") {
        return false;
    }
    let letters: String = name.chars().filter(char::is_ascii_alphanumeric).collect();
    letters.contains("methodoverride")
        || letters.contains("overridemethod")
        || letters.starts_with("xhttpmethod")
        || matches!(&*letters, "xmethod" | "xtunneledmethod")
        || name == "_method"
}

pub(super) struct OverrideFound;

impl OverrideFound {
    pub(super) fn refusal(self, cause: Cause, place: &str) -> Refusal {
        cause.because(format!(
            "the {place} has a method override, such as `_method`; remove it, and send the \
             request with the method that is meant"
        ))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FieldState {
    Name,
    Override,
    OtherValue,
}

pub(super) struct Field {
    pub place: FieldState,
    /// The request's method, which a field may repeat, as Rails' forms do.
    own: Option<Method>,
    /// The punctuation before the name's first letter.
    sigil: Option<u8>,
    /// Of the name, and then of the value's current word.
    letters: Letters,
    /// Whether the rest of the name makes no difference.
    is_named: bool,
}

impl Field {
    pub(super) fn new(own: Option<Method>) -> Self {
        Self {
            place: FieldState::Name,
            own,
            sigil: None,
            letters: Letters::new(),
            is_named: false,
        }
    }

    pub(super) fn own_method(&self) -> &[u8] {
        self.own.as_ref().map_or(&[], |own| own.as_str().as_bytes())
    }

    pub(super) fn clear(&mut self) {
        (self.place, self.sigil, self.is_named) = (FieldState::Name, None, false);
        self.letters.clear();
    }

    /// Parsers skip leading spaces, brackets and byte order marks, and end a name at a bracket or
    /// a NUL. PHP reads `.` as `_`.
    pub(super) fn push_name(&mut self, byte: u8) {
        let is_leading = self.letters.is_empty();
        match byte {
            _ if self.is_named => {}
            b'_' | b'.' if is_leading => self.sigil = Some(b'_'),
            b'$' if is_leading => self.sigil = self.sigil.or(Some(byte)),
            _ if is_leading && !byte.is_ascii_alphanumeric() => {}
            b'[' | b']' | 0 => self.is_named = true,
            _ if byte.is_ascii_alphanumeric() || !byte.is_ascii() => {
                self.letters.push(byte.to_ascii_lowercase());
                self.is_named = self.letters.len() == MAX_LETTERS;
            }
            _ => {}
        }
    }

    /// `method`, `httpMethod` and `methodOverride` are ordinary names without a sigil or an `X-`.
    pub(super) fn is_override(&self) -> bool {
        match self.letters.as_slice() {
            b"method" => self.sigil == Some(b'_'),
            b"httpmethod" => self.sigil.is_some(),
            b"xhttpmethod" | b"xtunneledmethod" => true,
            name => {
                name.ends_with(b"methodoverride")
                    && (self.sigil.is_some() || name.starts_with(b"x"))
            }
        }
    }

    pub(super) fn end_name(&mut self) {
        let is_override = self.is_override();
        self.clear();
        self.place = match is_override {
            true => FieldState::Override,
            false => FieldState::OtherValue,
        };
    }

    pub(super) fn push(&mut self, byte: u8) -> Result<(), OverrideFound> {
        match self.place {
            FieldState::Name => self.push_name(byte),
            FieldState::Override => self.push_value(byte)?,
            FieldState::OtherValue => {}
        }
        Ok(())
    }

    /// Fails at the last letter of another method, without waiting for the value's end: by then
    /// the upstream could have the whole body. A change of case can make other letters ASCII.
    fn push_value(&mut self, byte: u8) -> Result<(), OverrideFound> {
        if !byte.is_ascii_alphabetic() {
            self.letters.clear();
            return byte.is_ascii().then_some(()).ok_or(OverrideFound);
        }
        if self.letters.len() == MAX_LETTERS {
            return Ok(());
        }
        self.letters.push(byte.to_ascii_uppercase());
        let word = self.letters.as_slice();
        let is_method = METHODS.split(' ').any(|method| method.as_bytes() == word);
        match is_method && word != self.own_method() {
            true => Err(OverrideFound),
            false => Ok(()),
        }
    }
}
