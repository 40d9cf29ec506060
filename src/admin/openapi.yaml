openapi: 3.1.0
info:
  title: docgate admin API
  version: "1"
  description: >-
    Changes the policy while the gateway runs. A change is validated, made durable and put in force
    before it is acknowledged. Unless an operation says otherwise, only a root with no tenant may call it.
security: [{bearer: []}]

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, bearerFormat: JWT}
  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}}
    role: {name: role, in: path, required: true, description: A role's id or title, schema: {type: string}}
    capability: {name: capability, in: path, required: true, schema: {type: string}}
    issuer: {name: issuer, in: query, description: Whose account it is. The default is the caller's issuer., schema: {type: string}}
    tenant: {name: tenant_Id, in: query, schema: {type: string}}
    collection: {name: collection, in: query, schema: {type: string}}
    page: {name: page, in: query, schema: {type: integer, minimum: 1, default: 1}}
    pagesize: {name: pagesize, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
    filter: {name: filter, in: query, description: A MongoDB filter, schema: {type: string}}
    sort: {name: sort, in: query, description: '`{"priority": -1}`, `-priority` or `priority desc`. `$order` is the order in which ACL rules are tried.', schema: {type: string}}
    search: {name: search, in: query, description: "Words that a record must all have, in any letter case", schema: {type: string}}
    preview:
      name: preview
      in: query
      description: Changes nothing, and answers 200 with a `Preview` or the error that the change would get. For roots.
      schema: {type: boolean}
    ifMatch: {name: If-Match, in: header, description: The ETag of an earlier answer, schema: {type: string}}
  schemas:
    Error:
      type: object
      required: [error]
      properties:
        error:
          type: object
          required: [message, code, request_id]
          properties:
            message: {type: string}
            code: {type: string}
            request_id: {type: string}
            details: &names {type: array, items: {type: string}}
    AclRule:
      type: object
      required: [predicate]
      properties:
        <<: &annotations
          _readOnly: {type: boolean, readOnly: true, description: Set if a policy file holds the record}
          _source: {type: string, readOnly: true, description: That file}
          _problems: {<<: *names, readOnly: true, description: Why a stored record does not load}
        _id: &id {type: [string, integer, object], description: 'Text, a number or {"$oid": …}'}
        roles: &oneOrMore {type: [array, string], items: {type: string}}
        predicate: {type: string}
        priority: {type: integer}
        mongo: {type: [object, "null"]}
    Capability:
      type: object
      required: [op, path]
      properties:
        id: {type: string}
        op: {enum: [read, create, modify, delete, write]}
        path: {type: string}
    Role:
      type: object
      properties:
        <<: *annotations
        _id: *id
        title: {type: string}
        scope: {enum: [normal, anonymous, user-default, runnable-default]}
        permissions:
          type: array
          items:
            type: object
            required: [path, action, allow]
            properties: {path: {type: string}, action: {type: string}, allow: {type: boolean}, filter: {type: object}}
        capabilities: &capabilities {type: array, items: {$ref: "#/components/schemas/Capability"}}
    Lookup:
      type: object
      required: [from, where]
      properties:
        <<: *annotations
        _id: {type: string, description: The name after `@lookup.`}
        from: {type: string, description: "A collection's name, or its public path"}
        where: {type: [object, string]}
        select: {type: string}
        max_values: {type: integer}
        cache_seconds: {type: integer}
    Model:
      type: object
      required: [groups]
      properties:
        <<: *annotations
        _id: {type: string, description: The collection}
        groups: {type: object, description: Each group's letters of `crud`}
    User:
      type: object
      properties: {<<: *annotations, _id: *id, issuer: {type: string}, roles: *oneOrMore, temporary_roles: &temporaryRoles {$ref: "#/components/schemas/TemporaryRoles"}, groups: *oneOrMore, capabilities: *capabilities}
    TemporaryRoles:
      type: array
      items: {type: object, required: [role, until], properties: {role: {type: string}, until: &moment {type: string, format: date-time}, reason: {type: string}}}
    Term:
      type: object
      properties: &term
        for: {type: string, description: "How long it lasts, such as 90s, 15m, 2h or 7d"}
        until: {<<: *moment, description: In place of `for`}
        reason: {type: string, maxLength: 1000}
    Revocation:
      type: object
      properties:
        <<: *annotations
        _id: *id
        user: &revokedUser {type: string, description: The id of a user or a tool}
        jti: &claim {type: string}
        sid: *claim
        issuer: &revokedIssuer {type: string, description: "Absent, it covers every issuer"}
        sub: {type: string, description: The provider's id of a person who has logged out}
        issued_until: {<<: *moment, description: A person's later tokens are not covered}
        until: {<<: *moment, description: When it ends and is removed}
        reason: {type: string}
        created_at: *moment
        created_by: {type: string}
    Tool:
      type: object
      properties: {<<: *annotations, _id: *id, issuer: {type: string}, runnable: {type: boolean}, roles: *oneOrMore, temporary_roles: *temporaryRoles, capabilities: *capabilities}
    Permission:
      type: object
      required: [collection, action]
      properties:
        <<: *annotations
        id: {type: string, readOnly: true}
        role_Id: {type: string}
        collection: {type: string}
        action: &action {enum: [read, create, update, delete]}
        fields: *oneOrMore
        conditions: {type: object}
        tenant_Id: *id
        createdAt: &time {type: string, format: date-time, readOnly: true}
        updatedAt: *time
    PolicyFile:
      type: object
      properties:
        acl_source: {type: string, description: '`collection` in an export under `acl_order = "restheart"`. An import ignores it.'}
        acl: {type: array, items: {$ref: "#/components/schemas/AclRule"}}
        roles: {type: array, items: {$ref: "#/components/schemas/Role"}}
        models: {type: object}
        permissions: &permissions {type: array, items: {$ref: "#/components/schemas/Permission"}}
        users: {type: array, items: {$ref: "#/components/schemas/User"}}
        tools: {type: array, items: {$ref: "#/components/schemas/Tool"}}
        lookups: {type: array, items: {$ref: "#/components/schemas/Lookup"}}
        revocations: &revocations {type: array, items: {$ref: "#/components/schemas/Revocation"}}
    Question:
      type: object
      description: Has either `request` or `permission`.
      properties:
        caller:
          type: [object, "null"]
          description: Left out, whoever asks. Null is a caller with no token.
          properties: {id: {type: string}, roles: *oneOrMore, tenant: *id, actor: {type: string}, issuer: {type: string}, claims: {type: object}}
        request:
          type: object
          required: [method, path]
          properties: {method: {type: string}, path: {type: string}, headers: {type: object}, body: {}, client_ip: {type: string}}
        permission:
          type: object
          required: [path, action]
          properties: {path: {type: string}, action: {type: string}}
        stored: {type: [object, array], description: "For roots, the documents that the upstream holds"}
        documents: {type: object, description: "For roots, by collection, the documents that lookups read"}
    Decision:
      type: object
      required: [allowed]
      properties:
        allowed: {type: boolean}
        <<: &access
          filter: &filter {type: [object, "null"], description: Null is every document}
          fields: &fields {type: object, required: [include, exclude], properties: {include: *names, exclude: *names}}
          grants: &grants {type: array, items: {type: object, properties: {filter: *filter, fields: *fields, stamps: {type: object}}}}
          denies: *grants
        response: {type: object, description: What the response to a write may show, properties: *access}
        example: {type: object, description: "For a root, with `needs: stored`: a made-up `stored` document, and the `refusal` that the write gets on it"}
        needs: {enum: [body, stored, lookup], description: What the remaining checks of an allowed request would need}
        refusal: {type: object, properties: {status: {type: integer}, code: {type: string}, message: {type: string}}}
        rules: *names
        roles: *names
    Change:
      type: object
      required: [revision, time, actor, kind, id, before, after]
      properties:
        revision: {type: integer}
        time: *time
        actor: &actor
          type: object
          properties: {id: &text {type: [string, "null"]}, issuer: {type: string}, tenant: {}, actor: *text, reason: {type: string}}
        kind: &kind {enum: [lookups, acl, roles, models, permissions, users, tools, revocations]}
        id: {type: string}
        issuer: *text
        before: {}
        after: {}
    Preview:
      type: object
      required: [revision, changes, changes_total, warnings, diff]
      properties:
        revision: {type: integer, description: The one that the change was tried on}
        changes:
          type: array
          description: The first 100
          items: {type: object, properties: {kind: *kind, id: {type: string}, issuer: *text, before: {}, after: {}}}
        changes_total: {type: integer}
        diff: {type: [object, "null"], description: "What `docgate diff --json` prints, with the first 100 findings"}
        warnings:
          type: array
          description: Those of `docgate check` that are new, or that a changed record still has
          items: {type: object, properties: {code: {type: string}, rule: {type: string}, new: {type: boolean}, message: {type: string}, advice: {type: string}}}
    Status:
      type: object
      required: [caller, revision, age_seconds, store_error, broken]
      properties:
        caller: *actor
        issuers: {type: [array, "null"], items: {type: string}}
        multi_tenant: {type: boolean}
        tenancy: {type: boolean, description: "Whether `[tenancy]` is set"}
        acl_order: {enum: [ascending, descending, restheart, null]}
        revision: {type: integer}
        age_seconds: {type: number}
        store_error: *text
        broken: {type: array, items: {type: object, properties: {kind: *kind, id: {type: string}, problems: *names}}}
    Matrix:
      type: object
      required: [collections, collections_left_out, rows, total]
      properties:
        collections: {<<: *names, description: Their public paths}
        collections_left_out: {type: integer}
        total: {type: integer, description: The rows of all pages}
        rows:
          type: array
          items:
            type: object
            properties:
              role: *text
              caller: &caller {type: [object, "null"], description: As in a Question}
              cells:
                type: array
                items:
                  type: object
                  properties:
                    create: &finding
                      type: object
                      properties:
                        level: {enum: [all, some, none, depends]}
                        depends_on: *names
                        request: {type: [object, "null"], description: One that shows the level}
                        caller: {type: [object, "null"], description: "Who sends it, if not the row's caller"}
                    read: *finding
                    update: *finding
                    delete: *finding
    PredicateCheck:
      type: object
      required: [error]
      properties:
        error:
          type: [object, "null"]
          description: "`start` and `end` count Unicode code points."
          properties: {message: {type: string}, help: *text, start: {type: integer}, end: {type: integer}}
    Refused:
      type: object
      required: [time, count, request_id, identified, caller, request, refusal]
      properties:
        time: *time
        count: {type: integer, description: How many requests were alike}
        request_id: {type: string}
        earlier_request_ids: {type: array, items: {type: string}, description: Of up to 20 of the others}
        had_body: {type: boolean}
        closest:
          type: [array, "null"]
          description: The rules that came closest at the time. A tenant's root gets only that tenant's permissions.
          items: {type: object, properties: {rule: {type: string}, clause: {type: string}, reason: {type: string}}}
        identified: {type: boolean, description: False if it was refused before the caller was known}
        caller: *caller
        request: {type: object, properties: {method: {type: string}, path: {type: string}, client_ip: *text}}
        refusal: {type: object, properties: {status: {type: integer}, code: {type: string}, message: {type: string}}}

x-shared:
  - &refusals
    "400": {description: The request is invalid and nothing has changed, content: &error {application/json: {schema: {$ref: "#/components/schemas/Error"}}}}
    "401": {description: The token is missing or bad, content: *error}
    "403": {description: The caller may not do this, content: *error}
    "404": {description: There is no such record, content: *error}
    "503": {description: The store is unavailable, content: *error}
  - &writeRefusals
    <<: *refusals
    "409": {description: The id is taken or the record is a policy file's, content: *error}
    "412": {description: The record has changed since it was read, content: *error}
    "413": {description: The body is too large, content: *error}
    "500": {description: The store has failed, content: *error}
  - &pathId {$ref: "#/components/parameters/id"}
  - &issuer {$ref: "#/components/parameters/issuer"}
  - &tenant {$ref: "#/components/parameters/tenant"}
  - &collection {$ref: "#/components/parameters/collection"}
  - &page {$ref: "#/components/parameters/page"}
  - &pagesize {$ref: "#/components/parameters/pagesize"}
  - &listing [*page, *pagesize, {$ref: "#/components/parameters/filter"}, {$ref: "#/components/parameters/sort"}, {$ref: "#/components/parameters/search"}]
  - &preview {$ref: "#/components/parameters/preview"}
  - &guarded [{$ref: "#/components/parameters/ifMatch"}, *preview]
  - &patch {required: true, description: Fields to set; dotted names and `$set` and `$unset` work, content: {application/json: {schema: {type: object}}}}
  - &delete {summary: Delete it, parameters: *guarded, responses: {<<: *writeRefusals, "204": {description: Deleted}}}
  - &roleIds {description: The assigned roles' ids, content: {application/json: {schema: *names}}}
  - &held {description: All of the holder's capabilities, content: {application/json: {schema: *capabilities}}}
  - &groups
    description: The user's groups
    content: {application/json: {schema: {type: object, required: [user_id, groups], properties: {user_id: {type: string}, groups: *names}}}}
  - &groupChange
    parameters: [{name: group, in: query, schema: {type: string}}, {$ref: "#/components/parameters/ifMatch"}, *preview]
    requestBody:
      description: "`group`, or `group[0]`, `group[1]` and so on"
      content:
        application/json: &groupForm {schema: {type: object, properties: {group: *oneOrMore}}}
        application/x-www-form-urlencoded: *groupForm
        multipart/form-data: *groupForm
    responses: {<<: *writeRefusals, "200": *groups}
  - &onePermission
    description: The permission
    content: {application/json: {schema: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/Permission"}}}}}
  - &somePermissions
    description: The permissions
    content: {application/json: {schema: {type: object, required: [data], properties: {data: *permissions, message: {type: string}}}}}
  - &anyRoot A tenant's root may call this for its own tenant.
  - &delegated >-
    Also open to whoever may write `/models/users/*` of this user and `/roles/ROLE/assign` of each
    role added or removed, except on their own roles.

paths:
  /acl: &aclRules
    get:
      summary: List ACL rules
      parameters: *listing
      responses:
        <<: *refusals
        "200": {description: One page; X-Total-Count has the total, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/AclRule"}}}}}
    post:
      summary: Create one
      parameters: [*preview]
      requestBody: &ruleBody {required: true, content: &ruleJson {application/json: {schema: {$ref: "#/components/schemas/AclRule"}}}}
      responses: {<<: *writeRefusals, "201": &rule {description: The ACL rule, content: *ruleJson}}
  /acl/{id}: &aclRule
    parameters: [*pathId]
    get: {summary: Read it, responses: {<<: *refusals, "200": *rule}}
    put: {summary: Replace or create it, parameters: *guarded, requestBody: *ruleBody, responses: {<<: *writeRefusals, "200": *rule, "201": *rule}}
    patch: {summary: Change some fields, parameters: *guarded, requestBody: *patch, responses: {<<: *writeRefusals, "200": *rule}}
    delete: *delete
  /restheart/acl: *aclRules
  /restheart/acl/{id}: *aclRule

  /roles:
    get:
      summary: List roles
      parameters: *listing
      responses:
        <<: *refusals
        "200": {description: One page; X-Total-Count has the total, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Role"}}}}}
    post:
      summary: Create one
      parameters: [*preview]
      requestBody: &roleBody {required: true, content: &roleJson {application/json: {schema: {$ref: "#/components/schemas/Role"}}}}
      responses: {<<: *writeRefusals, "201": &role {description: The role, content: *roleJson}}
  /roles/{id}:
    parameters: [*pathId]
    get: {summary: Read it, responses: {<<: *refusals, "200": *role}}
    put: {summary: Replace it, parameters: *guarded, requestBody: *roleBody, responses: {<<: *writeRefusals, "200": *role}}
    patch: {summary: Change some fields, parameters: *guarded, requestBody: *patch, responses: {<<: *writeRefusals, "200": *role}}
    delete: *delete

  /lookups:
    get:
      summary: List lookups
      parameters: *listing
      responses:
        <<: *refusals
        "200": {description: One page; X-Total-Count has the total, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Lookup"}}}}}
    post:
      summary: Create one
      parameters: [*preview]
      requestBody: &lookupBody {required: true, content: &lookupJson {application/json: {schema: {$ref: "#/components/schemas/Lookup"}}}}
      responses: {<<: *writeRefusals, "201": &lookup {description: The lookup, content: *lookupJson}}
  /lookups/{id}:
    parameters: [*pathId]
    get: {summary: Read it, responses: {<<: *refusals, "200": *lookup}}
    put: {summary: Replace or create it, parameters: *guarded, requestBody: *lookupBody, responses: {<<: *writeRefusals, "200": *lookup, "201": *lookup}}
    patch: {summary: Change some fields, parameters: *guarded, requestBody: *patch, responses: {<<: *writeRefusals, "200": *lookup}}
    delete: *delete

  /models:
    get:
      summary: List models
      parameters: *listing
      responses:
        <<: *refusals
        "200": {description: One page; X-Total-Count has the total, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Model"}}}}}
    post:
      summary: Create one
      parameters: [*preview]
      requestBody: &modelBody {required: true, content: &modelJson {application/json: {schema: {$ref: "#/components/schemas/Model"}}}}
      responses: {<<: *writeRefusals, "201": &model {description: The model, content: *modelJson}}
  /models/{id}:
    parameters: [*pathId]
    get: {summary: Read it, responses: {<<: *refusals, "200": *model}}
    put: {summary: Replace or create it, parameters: *guarded, requestBody: *modelBody, responses: {<<: *writeRefusals, "200": *model, "201": *model}}
    patch: {summary: Change some fields, parameters: *guarded, requestBody: *patch, responses: {<<: *writeRefusals, "200": *model}}
    delete: *delete

  /users:
    get:
      summary: List users
      parameters: *listing
      responses:
        <<: *refusals
        "200": {description: One page; X-Total-Count has the total, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/User"}}}}}
    post:
      summary: Create one
      parameters: [*preview]
      requestBody: &userBody {required: true, content: &userJson {application/json: {schema: {$ref: "#/components/schemas/User"}}}}
      responses: {<<: *writeRefusals, "201": &user {description: The user, content: *userJson}}
  /users/{id}:
    parameters: [*pathId, *issuer]
    get: {summary: Read it, responses: {<<: *refusals, "200": *user}}
    put: {summary: Replace or create it, parameters: *guarded, requestBody: *userBody, responses: {<<: *writeRefusals, "200": *user, "201": *user}}
    patch: {summary: Change some fields, parameters: *guarded, requestBody: *patch, responses: {<<: *writeRefusals, "200": *user}}
    delete: *delete

  /tools:
    get:
      summary: List tools
      parameters: *listing
      responses:
        <<: *refusals
        "200": {description: One page; X-Total-Count has the total, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Tool"}}}}}
    post:
      summary: Create one
      parameters: [*preview]
      requestBody: &toolBody {required: true, content: &toolJson {application/json: {schema: {$ref: "#/components/schemas/Tool"}}}}
      responses: {<<: *writeRefusals, "201": &tool {description: The tool, content: *toolJson}}
  /tools/{id}:
    parameters: [*pathId, *issuer]
    get: {summary: Read it, responses: {<<: *refusals, "200": *tool}}
    put: {summary: Replace or create it, parameters: *guarded, requestBody: *toolBody, responses: {<<: *writeRefusals, "200": *tool, "201": *tool}}
    patch: {summary: Change some fields, parameters: *guarded, requestBody: *patch, responses: {<<: *writeRefusals, "200": *tool}}
    delete: *delete

  /roles/{id}/capabilities: &capabilityList
    parameters: [*pathId, *issuer]
    get: {summary: List the holder's capabilities, responses: {<<: *refusals, "200": *held}}
  /roles/{id}/capabilities/{capability}: &capability
    parameters: [*pathId, *issuer, {$ref: "#/components/parameters/capability"}]
    put:
      summary: Grant a capability
      parameters: *guarded
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Capability"}}}}
      responses: {<<: *writeRefusals, "200": *held}
    delete: {summary: Revoke a capability, parameters: *guarded, responses: {<<: *writeRefusals, "200": *held}}
  /users/{id}/capabilities: *capabilityList
  /users/{id}/capabilities/{capability}: *capability
  /tools/{id}/capabilities: *capabilityList
  /tools/{id}/capabilities/{capability}: *capability

  /users/{id}/roles:
    parameters: [*pathId, *issuer]
    get:
      summary: List a user's assigned roles
      description: Also open to that user, and to whoever may write `/models/users/*` of that user.
      responses: {<<: *refusals, "200": *roleIds}
    post:
      summary: Replace a user's roles
      description: *delegated
      parameters: *guarded
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [roles], properties: {roles: *names}}}}}
      responses: {<<: *writeRefusals, "200": *roleIds}
  /users/{id}/roles/{role}:
    parameters: &membership [*pathId, *issuer, {$ref: "#/components/parameters/role"}]
    put: {<<: &assign {summary: Assign one role, parameters: *guarded, requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/Term"}}}}, responses: {<<: *writeRefusals, "200": *roleIds}}, description: *delegated}
    delete: {<<: &unassign {summary: Remove one role, parameters: *guarded, responses: {<<: *writeRefusals, "200": *roleIds}}, description: *delegated}
  /tools/{id}/roles/{role}: {parameters: *membership, put: *assign, delete: *unassign}
  /groups/{id}:
    parameters: [*pathId, *issuer]
    get: {summary: List a user's groups, description: Also open to that user., responses: {<<: *refusals, "200": *groups}}
    put: {<<: *groupChange, summary: Add groups}
    post: {<<: *groupChange, summary: Replace the groups}
    delete: {<<: *groupChange, summary: Remove groups}

  /permissions:
    get: {summary: List collection permissions, description: *anyRoot, parameters: [*tenant, *collection], responses: {<<: *refusals, "200": *somePermissions}}
    post:
      summary: Create a permission
      parameters: [*preview]
      description: *anyRoot
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Permission"}}}}
      responses: {<<: *writeRefusals, "201": *onePermission}
  /permissions/{id}:
    parameters: [*pathId]
    get: {summary: List the permissions of the role with this id, description: *anyRoot, parameters: [*tenant, *collection], responses: {<<: *refusals, "200": *somePermissions}}
    patch:
      summary: Update the permission with this id
      description: *anyRoot
      parameters: *guarded
      requestBody: {required: true, content: {application/json: {schema: {type: object, properties: {action: *action, fields: *oneOrMore, conditions: {type: object}}}}}}
      responses: {<<: *writeRefusals, "200": *onePermission}
    delete:
      summary: Delete the permission with this id
      description: *anyRoot
      parameters: *guarded
      responses:
        <<: *writeRefusals
        "200": {description: Deleted, content: {application/json: {schema: {type: object, required: [message], properties: {message: {type: string}}}}}}
  /permissions/bulk/{id}:
    parameters: [*pathId, *tenant]
    post:
      summary: Replace a role's stored permissions, all or nothing
      description: *anyRoot
      parameters: *guarded
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [permissions], properties: {permissions: *permissions}}}}}
      responses: {<<: *writeRefusals, "200": *somePermissions}

  /revocations:
    get:
      summary: List revocations
      parameters: *listing
      responses: {<<: *refusals, "200": {description: One page; X-Total-Count has the total, content: {application/json: {schema: *revocations}}}}
    post:
      summary: Revoke a user's tokens, one token or a session
      description: Give exactly one of `user`, `jti` and `sid`.
      parameters: [*preview]
      requestBody: {required: true, content: {application/json: {schema: {type: object, properties: {<<: *term, user: *revokedUser, jti: *claim, sid: *claim, issuer: *revokedIssuer}}}}}
      responses: {<<: *writeRefusals, "201": &revocation {description: The revocation, content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}}
    delete:
      summary: Lift every revocation of one subject
      description: Name it in the query, or in a JSON body with the same keys.
      parameters: [{name: user, in: query, schema: *revokedUser}, {name: jti, in: query, schema: *claim}, {name: sid, in: query, schema: *claim}, {name: issuer, in: query, schema: *claim}, *preview]
      responses: {<<: *writeRefusals, "200": {description: How many there were, content: {application/json: {schema: {type: object, properties: {deleted: {type: integer}}}}}}}
  /revocations/{id}:
    parameters: [*pathId]
    get: {summary: Read it, responses: {<<: *refusals, "200": *revocation}}
    delete: *delete
  /backchannel-logout:
    post:
      summary: Tell of a logout, as an OpenID provider
      security: []
      requestBody: {required: true, content: {application/x-www-form-urlencoded: {schema: {type: object, required: [logout_token], properties: {logout_token: {type: string}}}}}}
      responses: {<<: *writeRefusals, "200": {description: The session is revoked}}

  /decide:
    post:
      summary: Ask what the policy says
      description: Anyone with a token may ask about themselves, and a tenant's root about that tenant's callers.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Question"}}}}
      responses: {<<: *refusals, "200": {description: The decision, content: {application/json: {schema: {$ref: "#/components/schemas/Decision"}}}}}
  /export:
    get:
      summary: Read the stored records as a policy file
      description: *anyRoot
      responses: {<<: *refusals, "200": {description: The file, content: &file {application/json: {schema: {$ref: "#/components/schemas/PolicyFile"}}}}}
  /import:
    post:
      summary: Store the records of a policy file, all or nothing
      description: *anyRoot
      parameters:
        - {name: replace, in: query, description: Also remove the stored records that the file lacks, schema: {type: boolean}}
        - {name: allow_unknown_roles, in: query, schema: {type: boolean}}
        - {$ref: "#/components/parameters/ifMatch"}
        - *preview
      requestBody: {required: true, content: *file}
      responses:
        <<: *writeRefusals
        "200":
          description: How many records there were
          content: {application/json: {schema: {type: object, required: [imported, removed], properties: {imported: {type: integer}, removed: {type: integer}}}}}
  /history:
    get:
      summary: List changes, newest first
      description: *anyRoot
      parameters: [*page, *pagesize, {name: kind, in: query, schema: *kind}, {name: id, in: query, schema: {type: string}}, {name: revision, in: query, schema: {type: integer}}]
      responses: {<<: *refusals, "200": {description: One page, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Change"}}}}}}
  /history/{id}/restore:
    parameters: [*pathId]
    post:
      summary: Restore one record of the revision with this number, or with `{}` undo the whole revision
      description: *anyRoot
      parameters: [{name: allow_unknown_roles, in: query, schema: {type: boolean}}, *preview]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, properties: {kind: *kind, id: {type: string}, issuer: *text, version: {enum: [before, after], default: before}}}
      responses:
        <<: *writeRefusals
        "200": {description: How many records changed, content: {application/json: {schema: {type: object, required: [restored], properties: {restored: {type: integer}}}}}}
  /store/accept:
    post:
      summary: Follow a store that was emptied, replaced or restored, and give up what it has lost
      responses: &resolved
        <<: *writeRefusals
        "200":
          description: How many records differed between the store and the policy in force
          content: {application/json: {schema: {type: object, required: [differences, revision], properties: {differences: {type: integer}, revision: {type: integer}}}}}
  /store/repair:
    post:
      summary: Write the policy in force back to a store that was emptied, replaced or restored
      responses: *resolved
  /status:
    get:
      summary: Read the policy's age and its broken records
      description: *anyRoot
      responses: {<<: *refusals, "200": {description: The status, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}}

  /access:
    get:
      summary: Read what each role may do to each collection
      description: A cell holds for every caller who has only that role, or says what it depends on.
      parameters: [*page, *pagesize, *tenant, {name: path, in: query, description: Only the collection at this path, schema: {type: string}}]
      responses: {<<: *refusals, "200": {description: One page of roles, content: {application/json: {schema: {$ref: "#/components/schemas/Matrix"}}}}}
  /check-predicate:
    post:
      summary: Parse a predicate
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [predicate], properties: {predicate: {type: string}}}}}}
      responses: {<<: *refusals, "200": {description: Its first error, content: {application/json: {schema: {$ref: "#/components/schemas/PredicateCheck"}}}}}
  /explain:
    post:
      summary: Explain a request rule by rule, without sending it
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [request]
              properties:
                caller: *caller
                request: {type: object, description: As in a Question}
                stored: {type: [object, array], description: The documents that the upstream holds}
                documents: {type: object, description: "By collection, the documents that lookups read"}
                fetch: {type: boolean, description: Read the other lookups from the upstream}
      responses: {<<: *refusals, "200": {description: What `docgate explain --json` prints, content: {application/json: {schema: {type: object, required: [outcome, refusal, rules, access, upstream]}}}}}
  /permissions/by-id/{id}:
    parameters: [*pathId]
    get:
      summary: Read one permission and its ETag
      description: *anyRoot
      responses: {<<: *refusals, "200": {description: The permission, content: {application/json: {schema: {$ref: "#/components/schemas/Permission"}}}}}
  /refusals:
    get:
      summary: List this replica's latest refusals, newest first
      description: *anyRoot
      parameters: [{name: search, in: query, description: "A status, or a part of a request id, a caller, a URL, a code or a rule's id", schema: {type: string}}]
      responses: {<<: *refusals, "200": {description: The refusals, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Refused"}}}}}}

  /console:
    get: {summary: Open the console, security: [], responses: {"200": {description: The page}}}
  /console/:
    get: {summary: Be sent to the console, security: [], responses: {"308": {description: Its address}}}
  /console/{file}:
    parameters: [{name: file, in: path, required: true, schema: {type: string}}]
    get: {summary: Read one of the console's files, security: [], responses: {"200": {description: The file}, "404": {description: There is no such file, content: *error}}}
  /openapi.json:
    get: {summary: Read this document, security: [], responses: {"200": {description: The document}}}
  /healthz:
    get: {summary: Ask whether the process runs, security: [], responses: {"200": {description: It does}}}
  /readyz:
    get: {summary: Ask whether it can decide requests, security: [], responses: {"200": {description: It can}, "503": {description: It cannot}}}
  /metrics:
    get: {summary: Read the Prometheus metrics, security: [], responses: {"200": {description: OpenMetrics text}}}
