//! Sets that take several pages, or that are too large to fetch.

use super::*;

on_every_app!(a_set_is_read_to_its_end_however_the_backend_pages);
on_kinds!([eve Eve, restify Restify, restheart Restheart, express Express, fastapi FastApi]:
    an_oversized_deny_holds_for_a_document_and_refuses_a_list,
);
on_kinds!([feathers Feathers]: an_oversized_deny_in_brackets_is_refused_for_its_size);
on_kinds!([eve Eve, restify Restify, restheart Restheart]:
    a_user_in_500_projects_with_100_000_tasks_works_on_one_task,
);

fn joined(backend: &Backend, user: &str, projects: impl Iterator<Item = u32>) {
    seed(
        backend,
        "memberships",
        projects.map(|n| json!({"user": user, "project": id(n)})),
    );
}

fn a_user_in_500_projects_with_100_000_tasks_works_on_one_task(kind: Kind) {
    let backend = seeded(backend(kind));
    joined(&backend, "dan", 1000..1500);
    let tasks = (0..100_000).map(|n| json!({"_id": id(10_000 + n), "project": id(1000 + n % 500)}));
    seed(&backend, "tasks", tasks);
    let stack = Stack::from_setup(backend, setup());
    let dan = member(&stack, "dan");

    let task = json!({"task": reference(&stack, 77_777)});
    let comment = dan.create("comments", task.clone());
    assert_eq!(dan.read(&comment)["author"], "dan");
    assert_eq!(
        stack
            .ids(&dan.get("comments").params(stack.filter(task)).send())
            .len(),
        1
    );
    dan.get(&path("comments", LAUNCH)).send().expect(404);

    match kind {
        Kind::Restify => {
            let refusal = Refusal::of(&dan.get("tasks").send().expect(414));
            assert!(
                refusal.message.contains("--max-http-header-size"),
                "{refusal:?}"
            );
        }
        _ => assert_eq!(dan.count("tasks"), 100_000),
    }
    let refusal = Refusal::of(&dan.get("comments").send().expect(403));
    assert!(
        refusal.message.ends_with("an equality or `$in` on `task`"),
        "{refusal:?}"
    );
}

fn a_set_is_read_to_its_end_however_the_backend_pages(kind: Kind) {
    let short_pages = match kind {
        Kind::Restify => json!({"serve": {"limit": 400}}),
        _ => json!({}),
    };
    let backend = seeded(app(kind, short_pages));
    // Many documents with one value, and then the only one with another.
    joined(
        &backend,
        "dan",
        std::iter::repeat_n(APOLLO, 1100).chain([GEMINI]),
    );
    let mongo = json!({"readFilter": {"_id": {"$in": "@lookup.myProjects"}}});
    let stack = under(backend, json!([my_projects()]), mongo);
    assert_eq!(member(&stack, "dan").count("projects"), 2);
}

/// Bob may reach the tasks outside his projects, which are more than the lookup may hold.
fn under_an_oversized_deny(kind: Kind) -> Stack {
    let backend = seeded(backend(kind));
    joined(&backend, "bob", 100..110);
    let mut lookup = my_projects();
    lookup["max_values"] = 5.into();
    let others = json!({"project": {"$nin": "@lookup.myProjects"}});
    under(
        backend,
        json!([lookup]),
        json!({"readFilter": others, "writeFilter": others}),
    )
}

fn an_oversized_deny_in_brackets_is_refused_for_its_size(kind: Kind) {
    let stack = under_an_oversized_deny(kind);
    for task in [LAUNCH, DOCK, 99] {
        let answer = member(&stack, "bob").get(&path("tasks", task)).send();
        let refusal = Refusal::of(&answer.expect(403));
        assert!(refusal.message.contains("`max_values`"), "{refusal:?}");
    }
}

fn an_oversized_deny_holds_for_a_document_and_refuses_a_list(kind: Kind) {
    let stack = under_an_oversized_deny(kind);
    let bob = member(&stack, "bob");
    bob.get("tasks").send().expect(403);
    stack.cannot_tell(bob.get(&path("tasks", LAUNCH)), bob.get(&path("tasks", 99)));
    bob.read(&path("tasks", DOCK));
    let moved = |project| {
        bob.patch(
            &path("tasks", DOCK),
            json!({"project": reference(&stack, project)}),
        )
    };
    stack.unchanged_by(moved(105)).expect(403);
    moved(200).send().expect(200);
}
