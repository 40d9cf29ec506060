//! Advice for a misspelt word.

/// Advice for a word that is not among `known`: the nearest one, or else the choices.
pub fn suggest(word: &str, known: &[&str]) -> String {
    const MOST_LISTED: usize = 20;
    match nearest(word, known) {
        Some(name) => format!("did you mean `{name}`?"),
        None => {
            let listed: Vec<_> = known
                .iter()
                .take(MOST_LISTED)
                .map(|name| format!("`{name}`"))
                .collect();
            let more = if known.len() > MOST_LISTED {
                ", …"
            } else {
                ""
            };
            format!("expected one of {}{more}", listed.join(", "))
        }
    }
}

pub(super) fn nearest<'k>(word: &str, known: &[&'k str]) -> Option<&'k str> {
    let word = word.trim().to_lowercase();
    let distances = known
        .iter()
        .map(|name| (strsim::osa_distance(&word, &name.to_lowercase()), *name));
    distances
        .filter(|(distance, name)| *distance <= (name.len().max(word.len()) / 3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}
