//! A request target: an accepted path names one resource, however a backend reads it.

#![no_main]

use docgate_fuzz::refusal::Cause;
use docgate_fuzz::target::Target;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (path, query) = input.split_once('?').unwrap_or((input, ""));
    let [strict, lax] = [false, true].map(|slashes| Target::parse(path, Some(query), slashes));
    let target = match lax {
        Ok(target) => target,
        Err(refusal) => {
            assert!(matches!(refusal.cause, Cause::BadPath | Cause::BadQuery));
            assert!(strict.is_err());
            return;
        }
    };
    let has_encoded_slash = path.to_ascii_lowercase().contains("%2f");
    assert_eq!(
        strict.ok().map(|strict| strict.path),
        (!has_encoded_slash).then(|| target.path.clone())
    );
    check_path(&target);

    let independent: Vec<_> = form_urlencoded::parse(query.as_bytes())
        .into_owned()
        .collect();
    assert_eq!(target.params, independent);
});

fn check_path(target: &Target) {
    let decode = |text| percent_decode_str(text).decode_utf8().unwrap();
    let raw_segments = target.raw_path.split_terminator('/').skip(1);
    let served: Vec<_> = raw_segments.map(decode).collect();

    // Rules see the segments that a backend gets by splitting and then decoding.
    let seen: Vec<_> = served.iter().map(|s| s.replace('/', "%2F")).collect();
    assert_eq!(target.path, format!("/{}", seen.join("/")));

    // A backend that normalises, cuts parameters or decodes twice finds nothing to do.
    for segment in &served {
        assert!(segment.split('/').all(|part| part != "." && part != ".."));
        assert!(!segment.contains([';', '\\', '\0', '\r', '\n']));
        assert_eq!(percent_decode_str(segment).decode_utf8_lossy(), *segment);
    }

    let respelled: String = (served.iter())
        .map(|segment| format!("/{}", utf8_percent_encode(segment, NON_ALPHANUMERIC)))
        .chain(["/".to_owned()])
        .collect();
    let again = Target::parse(&respelled, None, true).unwrap();
    assert_eq!(again.path, target.path);
}
