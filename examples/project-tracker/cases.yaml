callers:
  ann: { sub: ann, org: acme, roles: [member] } # leads Apollo
  bob: { sub: bob, org: acme, roles: [member] } # is a member of Apollo
  fay: { sub: fay, org: acme, roles: [finance] }
  zed: { sub: zed, org: globex, roles: [admin] }

# Ids are as RESTHeart serves them. For Eve and restify, write them as plain text.
documents:
  projects:
    - { _id: &apollo { $oid: "ababababababababababab01" }, org: acme, name: Apollo }
    - { _id: &gemini { $oid: "ababababababababababab02" }, org: acme, name: Gemini }
  memberships:
    - { _id: m1, org: acme, project: *apollo, user: ann, role: lead }
    - { _id: m2, org: acme, project: *apollo, user: bob, role: member }
  tasks:
    - { _id: &launch { $oid: "ababababababababababab11" }, org: acme, project: *apollo }
    - { _id: &dock { $oid: "ababababababababababab12" }, org: acme, project: *gemini }
  comments:
    - { _id: c1, org: acme, task: *launch, author: ann }
    - { _id: c2, org: acme, task: *dock, author: cat }
  invoices:
    - { _id: draft, org: acme, project: *apollo, status: draft }
    - { _id: sent, org: acme, project: *apollo, status: sent }

cases:
  - name: a member lists the tasks of their projects
    caller: bob
    request: GET /tasks
    expect: { rows: [ababababababababababab11] }
  - name: and the comments on those tasks
    caller: bob
    request: GET /comments
    expect: { rows: [c1] }
  - name: a comment on another project's task looks missing
    caller: bob
    request: GET /comments/c2
    expect: { status: 404 }
  - name: a member comments on a task that they see
    caller: bob
    request: POST /comments
    body: { task: *launch }
    expect: allowed
  - name: but not on another
    caller: bob
    request: POST /comments
    body: { task: *dock }
    expect: { status: 403, message: "`task`" }
  - name: a lead adds a member
    caller: ann
    request: POST /memberships
    body: { project: *apollo, user: cat }
    expect: allowed
  - name: nobody joins a project by themselves
    caller: ann
    request: POST /memberships
    body: { project: *gemini, user: ann }
    expect: refused
  - name: a lead renames a project
    caller: ann
    request: PATCH /projects/ababababababababababab01
    body: { name: Artemis }
    expect: { rows: [ababababababababababab01] }
  - name: a lead sends an invoice
    caller: ann
    request: PATCH /invoices/draft
    body: { status: sent }
    expect: { rows: [draft] }
  - name: but does not mark it paid
    caller: ann
    request: PATCH /invoices/draft
    body: { status: paid }
    expect: { status: 403, message: "`status`" }
  - name: finance does
    caller: fay
    request: PATCH /invoices/sent
    body: { status: paid }
    expect: { rows: [sent] }
  - name: an invoice never goes back
    caller: fay
    request: PATCH /invoices/sent
    body: { status: draft }
    expect: refused
  - name: members see each other without their addresses
    caller: bob
    request: GET /users
    documents: [{ _id: ann, org: acme, email: ann@acme.example }, { _id: zed, org: globex }]
    expect: { shows: [{ _id: ann, org: acme }] }
  - name: another organisation's admin sees nothing
    caller: zed
    request: GET /tasks
    expect: { rows: [] }
