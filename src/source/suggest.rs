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

/// The same for names that the operator has declared, with other advice if there are none.
pub fn suggest_or(word: &str, known: impl IntoIterator<Item: AsRef<str>>, if_none: &str) -> String {
    match Vec::from_iter(known).as_slice() {
        [] => if_none.to_owned(),
        known => suggest(word, &Vec::from_iter(known.iter().map(AsRef::as_ref))),
    }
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
