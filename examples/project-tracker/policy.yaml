# A project tracker. No rule mentions the organisation: [tenancy] confines them all.
lookups:
  - { _id: myProjects, from: memberships, where: { user: "@user._id" }, select: project }
  - { _id: ledProjects, from: memberships, where: { user: "@user._id", role: lead }, select: project }
  - { _id: myTasks, from: tasks, where: { project: { $in: "@lookup.myProjects" } } }

acl:
  # An admin sets up the projects of their own organisation, and names their leads.
  - { _id: admin, roles: [admin], priority: 1, predicate: "path-prefix('/')" }

  - _id: directory
    roles: [member, finance]
    predicate: method(GET) and (path-prefix('/organisations') or path-prefix('/users'))
    mongo: { projectResponse: { email: 0 } }

  - _id: projects
    roles: [member]
    predicate: path-prefix('/projects') and method(GET, PATCH, PUT)
    mongo:
      readFilter: { _id: { $in: "@lookup.myProjects" } }
      writeFilter: { _id: { $in: "@lookup.ledProjects" } }
      writableFields: [name]

  # Without checkFilter, anyone could add themselves to any project.
  - _id: memberships
    roles: [member]
    predicate: path-prefix('/memberships') and method(GET, POST, DELETE)
    mongo:
      readFilter: { project: { $in: "@lookup.myProjects" } }
      writeFilter: { project: { $in: "@lookup.ledProjects" } }
      checkFilter: { project: { $in: "@lookup.ledProjects" } }

  - _id: tasks
    roles: [member]
    predicate: path-prefix('/tasks')
    mongo:
      readFilter: &inMyProjects { project: { $in: "@lookup.myProjects" } }
      writeFilter: *inMyProjects
      checkFilter: *inMyProjects

  # Members read all that is attached to their tasks, and change what they wrote.
  - _id: comments-and-files
    roles: [member]
    predicate: path-prefix('/comments') or path-prefix('/files')
    mongo:
      readFilter: &onMyTasks { task: { $in: "@lookup.myTasks" } }
      writeFilter: { task: { $in: "@lookup.myTasks" }, author: "@user._id" }
      checkFilter: *onMyTasks
      mergeRequest: { author: "@user._id" }

  # An invoice goes from draft to sent to paid, never back, and only finance marks it paid.
  - _id: settle-invoices
    roles: [finance]
    priority: 10
    predicate: path-prefix('/invoices') and method(GET, PATCH)
    mongo:
      writeFilter: { status: sent }
      checkFilter: { status: paid }
      writableFields: [status]

  - _id: draft-invoices
    roles: [member]
    priority: 20
    predicate: path-prefix('/invoices')
    mongo:
      readFilter: *inMyProjects
      writeFilter: { project: { $in: "@lookup.ledProjects" }, status: draft }
      checkFilter: { project: { $in: "@lookup.ledProjects" }, status: { $in: [draft, sent] } }
