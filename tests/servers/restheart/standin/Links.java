package standin;

import java.util.List;
import org.bson.BsonArray;
import org.bson.BsonBoolean;
import org.bson.BsonDocument;
import org.bson.BsonString;
import org.restheart.exchange.IllegalQueryParameterException;
import org.restheart.utils.RepresentationUtils;
import org.restheart.utils.URLUtils;

/** The `_links` of HAL. Those that repeat the query also repeat any filter that a gateway added. */
final class Links {
  private Links() {}

  static BsonDocument ofCollection(Call call, long size) {
    var request = call.request();
    var path = path(call);
    var links = new BsonDocument();
    for (var kind : List.of("aggrs", "streams")) {
      for (var definition : request.getCollectionProps().getArray(kind, new BsonArray())) {
        var uri = definition.asDocument().getString("uri").getValue();
        links.put(uri, to(path + "/_" + kind + "/" + uri));
      }
    }
    if (request.isFullHalMode()) {
      var database = URLUtils.getParentPath(path);
      links.putAll(pages(call, size));
      links.put("rh:db", to(database));
      links.put("rh:indexes", to(path + "/_indexes"));
      links.put("rh:filter", to(path + "{?filter}"));
      links.put("rh:sort", to(path + "{?sort_by}"));
      links.putAll(collectionsIn(database, request.isFilesBucket()));
      links.putAll(documentsIn(path, request.isFilesBucket()));
    }
    return links;
  }

  static BsonDocument ofDatabase(Call call, long size) {
    var links = pages(call, size).append("rh:root", to("/")).append("rh:db", to("/{dbname}"));
    links.putAll(collectionsIn(path(call), false));
    links.putAll(collectionsIn(path(call), true));
    return links;
  }

  /** Those that a document has only when it is read by its id. */
  static BsonDocument ofDocument(String collection, boolean isFile) {
    return documentsIn(collection, isFile).append(isFile ? "rh:bucket" : "rh:coll", to(collection));
  }

  static BsonDocument self(Call call, String path) {
    var query = URLUtils.decodeQueryString(call.request().getExchange().getQueryString());
    return new BsonDocument("self", to(path + "?" + query));
  }

  static BsonDocument to(String href) {
    var link = new BsonDocument("href", new BsonString(href));
    var isTemplate = href.matches("[^?]*\\{.*");
    return isTemplate ? link.append("templated", BsonBoolean.TRUE) : link;
  }

  static String path(Call call) {
    return URLUtils.removeTrailingSlashes(call.request().getPath());
  }

  private static BsonDocument collectionsIn(String database, boolean ofFiles) {
    return ofFiles
        ? new BsonDocument("rh:bucket", to(database + "/{bucketname}.files"))
        : new BsonDocument("rh:coll", to(database + "/{collname}"));
  }

  private static BsonDocument documentsIn(String collection, boolean ofFiles) {
    return ofFiles
        ? new BsonDocument("rh:file", to(collection + "/{fileid}{?id_type}"))
        : new BsonDocument("rh:document", to(collection + "/{docid}{?id_type}"));
  }

  private static BsonDocument pages(Call call, long size) {
    var links = self(call, path(call)).append("rh:paging", to(path(call) + "{?page}{&pagesize}"));
    try {
      if (call.request().getPagesize() > 0) {
        RepresentationUtils.getPaginationLinks(call.request().getExchange(), size)
            .forEach((name, href) -> links.put(name, to(href)));
      }
    } catch (IllegalQueryParameterException illegal) {
      throw Errors.refusal(400, illegal.getMessage());
    }
    return links;
  }
}
