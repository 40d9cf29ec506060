//! BSON's four numeric types, compared exactly.

use std::cmp::Ordering;

#[derive(Clone, Copy, Debug)]
pub(super) enum Number {
    Int(i32),
    Long(i64),
    Double(f64),
    Decimal(Decimal),
}

/// A decimal128. The variants stand in MongoDB's sort order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Decimal {
    NaN,
    NegativeInfinity,
    Negative(std::cmp::Reverse<Magnitude>),
    Zero,
    Positive(Magnitude),
    Infinity,
}

/// `digits × 10^exponent`, scaled to exactly [`PRECISION`] digits so that the derived order holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Magnitude {
    exponent: i64,
    digits: u128,
}

const PRECISION: usize = 34;

impl Number {
    /// Relaxed extended JSON: an integer takes the smallest type that holds it.
    pub(super) fn from_json(number: &serde_json::Number) -> Self {
        match number.as_i64() {
            Some(long) => i32::try_from(long).map_or(Self::Long(long), Self::Int),
            None => Self::Double(number.as_str().parse().unwrap_or(f64::NAN)),
        }
    }

    pub(super) fn parse_double(text: &str) -> Option<Self> {
        // Rust alone would also take spellings such as `inf`.
        let known = matches!(text, "NaN" | "Infinity" | "-Infinity")
            || text.ends_with(|c: char| c.is_ascii_digit() || c == '.');
        text.parse().ok().filter(|_| known).map(Self::Double)
    }

    /// MongoDB's sort order, in which NaN equals itself and comes first.
    pub(super) fn compare(self, other: Self) -> Ordering {
        if let (Some(a), Some(b)) = (self.integer(), other.integer()) {
            return a.cmp(&b);
        }
        self.exact_double()
            .zip(other.exact_double())
            .and_then(|(a, b)| a.partial_cmp(&b))
            .unwrap_or_else(|| self.decimal().cmp(&other.decimal()))
    }

    pub(super) fn is_nan(self) -> bool {
        match self {
            Self::Double(double) => double.is_nan(),
            Self::Decimal(decimal) => decimal == Decimal::NaN,
            Self::Int(_) | Self::Long(_) => false,
        }
    }

    /// The value of an int or a long.
    pub(super) fn integer(self) -> Option<i64> {
        match self {
            Self::Int(int) => Some(int.into()),
            Self::Long(long) => Some(long),
            Self::Double(_) | Self::Decimal(_) => None,
        }
    }

    /// The value of a number of any type that has no fraction.
    pub(super) fn whole(self) -> Option<i64> {
        self.truncated()
            .filter(|long| self.compare(Self::Long(*long)).is_eq())
    }

    /// Rounded towards zero; `None` if a long cannot hold that.
    pub(super) fn truncated(self) -> Option<i64> {
        if let Some(integer) = self.integer() {
            return Some(integer);
        }
        let (sign, Magnitude { exponent, digits }) = match self.decimal() {
            Decimal::Zero => return Some(0),
            Decimal::Positive(magnitude) => (1, magnitude),
            Decimal::Negative(magnitude) => (-1, magnitude.0),
            Decimal::NaN | Decimal::Infinity | Decimal::NegativeInfinity => return None,
        };
        let scale = 10_u128.checked_pow(u32::try_from(-exponent).ok()?);
        let whole = i128::try_from(scale.map_or(0, |scale| digits / scale)).ok()?;
        i64::try_from(sign * whole).ok()
    }

    /// The nearest double.
    pub(super) fn double(self) -> f64 {
        let of = |Magnitude { exponent, digits }| {
            format!("{digits}e{exponent}").parse().unwrap_or(f64::NAN)
        };
        match self {
            Self::Int(int) => int.into(),
            Self::Long(long) => long as f64,
            Self::Double(double) => double,
            Self::Decimal(Decimal::NaN) => f64::NAN,
            Self::Decimal(Decimal::NegativeInfinity) => f64::NEG_INFINITY,
            Self::Decimal(Decimal::Negative(magnitude)) => -of(magnitude.0),
            Self::Decimal(Decimal::Zero) => 0.0,
            Self::Decimal(Decimal::Positive(magnitude)) => of(magnitude),
            Self::Decimal(Decimal::Infinity) => f64::INFINITY,
        }
    }

    /// Its digits if it is whole, else the shortest text of the nearest double.
    pub(super) fn text(self) -> String {
        (self.whole()).map_or_else(|| self.double().to_string(), |whole| whole.to_string())
    }

    /// The decimal that a backend makes of it: the double 0.1 becomes exactly 0.1.
    pub(super) fn as_printed(self) -> Self {
        Self::Decimal(match self {
            Self::Double(double) => Decimal::parse(&format!("{double:e}")).unwrap_or(Decimal::NaN),
            _ => self.decimal(),
        })
    }

    /// What is left of it once JavaScript has held it in a double.
    pub(super) fn in_javascript(self) -> Self {
        let double = Self::Double(self.double());
        match self {
            Self::Decimal(_) => double.as_printed(),
            _ => double,
        }
    }

    /// Whether a backend that turns either into a double can change how the two compare.
    pub(super) fn may_round_to(self, other: Self) -> bool {
        let is_exact = |number: Self| match number {
            Self::Double(double) if double.fract() != 0.0 => true,
            _ => (number.whole()).is_some_and(|it| it.unsigned_abs() < 1 << f64::MANTISSA_DIGITS),
        };
        self.double() == other.double() && !(is_exact(self) && is_exact(other))
    }

    fn exact_double(self) -> Option<f64> {
        match self {
            Self::Double(double) => Some(double),
            _ => self
                .integer()
                .filter(|integer| integer.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS)
                .map(|integer| integer as f64),
        }
    }

    /// A double is rounded to 34 digits, as MongoDB does to compare it with a decimal.
    fn decimal(self) -> Decimal {
        let text = match self {
            Self::Decimal(decimal) => return decimal,
            Self::Int(int) => int.to_string(),
            Self::Long(long) => long.to_string(),
            Self::Double(double) => format!("{double:.*e}", PRECISION - 1),
        };
        Decimal::parse(&text).unwrap_or(Decimal::NaN)
    }
}

impl Decimal {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let negative = text.starts_with('-');
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(&text);
        match unsigned {
            "nan" => return Some(Self::NaN),
            "inf" | "infinity" if negative => return Some(Self::NegativeInfinity),
            "inf" | "infinity" => return Some(Self::Infinity),
            _ => {}
        }
        let (mantissa, exponent) = unsigned.split_once('e').unwrap_or((unsigned, "0"));
        let exponent = i64::from(exponent.parse::<i16>().ok()?);
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let written = format!("{whole}{fraction}");
        if written.is_empty() || !written.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let significant = written.trim_start_matches('0');
        let trimmed = significant.trim_end_matches('0');
        if trimmed.is_empty() {
            return Some(Self::Zero);
        }
        let padding = u32::try_from(PRECISION.checked_sub(trimmed.len())?).ok()?;
        let magnitude = Magnitude {
            exponent: exponent + significant.len() as i64 - (fraction.len() + PRECISION) as i64,
            digits: trimmed.parse::<u128>().ok()? * 10_u128.pow(padding),
        };
        Some(if negative {
            Self::Negative(std::cmp::Reverse(magnitude))
        } else {
            Self::Positive(magnitude)
        })
    }
}
