# A shop. The first rule that matches decides, lowest `priority` number first.
acl:
  - _id: staffManageOrders
    roles: [staff]
    predicate: path-prefix('/orders')
    priority: 10

  - _id: anyoneBrowsesProducts
    roles: [$unauthenticated, customer, staff]
    predicate: path-prefix('/products') and method(GET)
    priority: 100

  # The gateway sets the owner and the status.
  - _id: customersPlaceOrders
    roles: [customer]
    predicate: path('/orders') and method(POST) and bson-request-whitelist(item, qty)
    priority: 100
    mongo:
      mergeRequest: { owner: "@user._id", status: open }

  - _id: customersReadTheirOrders
    roles: [customer]
    predicate: path-prefix('/orders') and method(GET)
    priority: 100
    mongo:
      readFilter: { owner: "@user._id" }
      projectResponse: { internalNotes: 0 }

  # Only the quantity, and only until the order is sent.
  - _id: customersAmendOpenOrders
    roles: [customer]
    predicate: path-template('/orders/{id}') and method(PATCH) and bson-request-whitelist(qty)
    priority: 100
    mongo:
      writeFilter: { owner: "@user._id", status: open }
