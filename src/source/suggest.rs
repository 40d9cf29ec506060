//! Advice for a misspelt word.

/// Advice for a word that is not among `known`: the nearest one, or else the choices.
pub fn suggest(word: &str, known: &[&str]) -> String {
    const MOST_LISTED: usize = 20;
    if let Some(name) = nearest(word, known) {
        return format!("did you mean `{name}`?");
    }
    let names = known.iter().take(MOST_LISTED);
    let mut listed: Vec<_> = names.map(|name| format!("`{name}`")).collect();
    listed.extend((known.len() > MOST_LISTED).then(|| "…".to_owned()));
    format!("expected one of {}", listed.join(", "))
}

/// The known word that `word` is most likely a misspelling of.
pub fn nearest<'k>(word: &str, known: &[&'k str]) -> Option<&'k str> {
    let word = word.trim().to_lowercase();
    let distances = known
        .iter()
        .map(|name| (strsim::osa_distance(&word, &name.to_lowercase()), *name));
    distances
        .filter(|(distance, name)| *distance <= (name.len().max(word.len()) / 3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}
