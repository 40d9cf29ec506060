# A game. A route opens an endpoint; model permissions then grant fields of documents.
roles:
  # Signed-in users hold this role too, and grants add up. Were it to allow /models/users/*,
  # the filters of `player` would restrict nothing.
  - _id: visitor
    scope: anonymous
    permissions:
      - { path: /routes/users/login, action: post, allow: true }
      - { path: /routes/bots/*, action: get, allow: true }
      - { path: /models/bots/*, action: read, allow: true, filter: { tags: npc } }
      # A deny wins over every allow, an admin's too.
      - { path: /models/users/passwordHash, action: "*", allow: false }

  # Everyone's username, and all of one's own record.
  - _id: player
    scope: user-default
    permissions:
      - { path: /routes/users/*, action: get, allow: true }
      - { path: /routes/users/auth_id, action: put, allow: true }
      - { path: /models/users/username, action: read, allow: true }
      - { path: /models/users/*, action: read, allow: true, filter: { _id: auth_id } }
      - { path: /models/users/username, action: write, allow: true, filter: { _id: auth_id } }
      - { path: /models/users/email, action: write, allow: true, filter: { _id: auth_id } }

  # A script sees the address of the user who triggered it, and may use the network.
  - _id: script
    scope: runnable-default
    permissions:
      - { path: /models/users/email, action: read, allow: true, filter: { _id: auth_id } }
      - { path: /capabilities/network, action: read, allow: true }

  - _id: admin
    permissions:
      - { path: /*, action: "*", allow: true }

tools:
  - { _id: welcome-mail, runnable: true }
