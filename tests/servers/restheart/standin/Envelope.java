package standin;

import java.time.Instant;
import java.util.List;
import org.bson.BsonArray;
import org.bson.BsonDocument;
import org.bson.BsonInt32;
import org.bson.BsonObjectId;
import org.bson.BsonString;
import org.bson.BsonValue;
import org.restheart.exchange.ExchangeKeys.REPRESENTATION_FORMAT;
import org.restheart.utils.RepresentationUtils;
import org.restheart.utils.URLUtils;

/** The forms of a response that `rep`, `hal` and `np` choose. */
final class Envelope {
  private Envelope() {}

  /** `documents` is null for a page size of 0, and `size` negative unless it was counted. */
  static BsonValue list(Call call, BsonArray documents, long size) {
    if (!wrapped(call)) {
      return documents;
    }
    var files = call.request().isFilesBucket();
    var items = documents == null ? new BsonArray() : documents;
    items.forEach(
        item -> decorate(call, item.asDocument(), Links.path(call), files ? "FILE" : "DOCUMENT"));
    var groups = new BsonDocument(files ? "rh:file" : "rh:doc", items);
    var head = head(call, call.request().getCollectionProps(), size);
    return wrap(call, head, Links.ofCollection(call, size), groups);
  }

  /** A database's collections: their names, or in an envelope their properties. */
  static BsonValue collections(
      Call call, BsonDocument properties, List<BsonDocument> collections, long size) {
    if (!wrapped(call)) {
      return new BsonArray(collections.stream().map(collection -> collection.get("_id")).toList());
    }
    var full = call.request().isFullHalMode();
    var groups = new BsonDocument("rh:bucket", new BsonArray()).append("rh:coll", new BsonArray());
    for (var collection : collections) {
      var name = collection.getString("_id").getValue();
      var files = name.endsWith(".files");
      if (full) {
        collection.put("_type", new BsonString(files ? "FILES_BUCKET" : "COLLECTION"));
        collection.put("_links", new BsonDocument("self", Links.to(Links.path(call) + "/" + name)));
      }
      groups.getArray(files ? "rh:bucket" : "rh:coll").add(collection);
    }
    var links = full ? Links.ofDatabase(call, size) : new BsonDocument();
    return wrap(call, head(call, properties, size), links, groups);
  }

  /** What an aggregation gives. */
  static BsonValue results(Call call, BsonArray results) {
    if (!wrapped(call)) {
      return results;
    }
    var head = results.isEmpty() ? new BsonDocument("_size", new BsonInt32(0)) : new BsonDocument();
    var links = new BsonDocument();
    if (call.request().isFullHalMode()) {
      var collection = URLUtils.getParentPath(URLUtils.getParentPath(Links.path(call)));
      links = Links.self(call, Links.path(call)).append("rh:collection", Links.to(collection));
    }
    return wrap(call, head, links, new BsonDocument("rh:result", results));
  }

  static BsonDocument document(Call call, BsonDocument document) {
    if (wrapped(call)) {
      var collection = URLUtils.getParentPath(Links.path(call));
      decorate(call, document, collection, call.request().getType().name());
      if (call.request().isFullHalMode()) {
        document.getDocument("_links").putAll(Links.ofDocument(collection, call.request().isFile()));
      }
    }
    return document;
  }

  static BsonDocument bulk(Call call, BsonDocument summary) {
    if (!wrapped(call)) {
      return summary;
    }
    var links = new BsonArray();
    summary.remove("links").asArray().forEach(href -> links.add(new BsonDocument("href", href)));
    if (!links.isEmpty()) {
      summary.put("_links", new BsonDocument("rh:newdoc", links));
    }
    if (!hal(call)) {
      return summary;
    }
    var results = new BsonDocument("rh:result", new BsonArray(List.of(summary)));
    var envelope = new BsonDocument("_embedded", results);
    // RESTHeart has no path for this link, and writes `null`.
    return call.request().isFullHalMode()
        ? envelope.append("_links", Links.self(call, "null"))
        : envelope;
  }

  private static BsonDocument head(Call call, BsonDocument properties, long size) {
    var request = call.request();
    var head = request.isNoProps() ? new BsonDocument() : properties.clone();
    if (size >= 0) {
      head.put("_size", new BsonInt32((int) size));
    }
    if (size >= 0 && request.getPagesize() > 0) {
      head.put("_total_pages", new BsonInt32(Math.ceilDiv((int) size, request.getPagesize())));
    }
    if (request.isFullHalMode()) {
      head.put("_type", new BsonString(request.getType().name()));
    }
    return head;
  }

  /** HAL keeps the items in named groups. Its simplified form has one array, and no links. */
  private static BsonValue wrap(
      Call call, BsonDocument head, BsonDocument links, BsonDocument groups) {
    var items = new BsonArray();
    groups.values().forEach(group -> items.addAll(group.asArray()));
    head.put("_returned", new BsonInt32(items.size()));
    if (!hal(call)) {
      return call.request().isNoProps() ? items : head.append("_embedded", items);
    }
    groups.values().removeIf(group -> group.asArray().isEmpty());
    if (!groups.isEmpty()) {
      head.put("_embedded", groups);
    }
    return links.isEmpty() ? head : head.append("_links", links);
  }

  private static void decorate(Call call, BsonDocument document, String parent, String type) {
    var links = new BsonDocument();
    var id = document.get("_id");
    var self = id == null ? parent + "/_null" : RepresentationUtils.getReferenceLink(parent, id);
    if (call.request().isFullHalMode()) {
      links.put("self", Links.to(self));
      document.put("_type", new BsonString(type));
      if (document.get("_etag") instanceof BsonObjectId etag) {
        var written = Instant.ofEpochSecond(etag.getValue().getTimestamp());
        document.putIfAbsent("_lastupdated_on", new BsonString(written.toString()));
      }
    }
    if (document.containsKey("filename") && document.containsKey("chunkSize")) {
      links.put("rh:data", Links.to(self + "/binary"));
    }
    if (!links.isEmpty()) {
      document.put("_links", links);
    }
  }

  /** Says whether the client asked for HAL or its simplified form, and sets the type if so. */
  private static boolean wrapped(Call call) {
    var format = call.request().getRepresentationFormat();
    if (format == REPRESENTATION_FORMAT.STANDARD || format == REPRESENTATION_FORMAT.S) {
      return false;
    }
    call.response().setContentType("application/hal+json");
    return true;
  }

  private static boolean hal(Call call) {
    return call.request().getRepresentationFormat() == REPRESENTATION_FORMAT.HAL;
  }
}
