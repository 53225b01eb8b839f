<?xml version="1.0" encoding="utf-8"?>
<rss version="2.0" xmlns:torrent="http://xmlns.ezrss.it/0.1/">
<channel>
  <title>{% if query.is_followed() %}Followed by {% endif %}{{ links.base }}{% if !query.q.is_empty() %}: {{ query.q }}{% endif %}</title>
  <link>{{ links.base }}{{ query.url("/browse", None) }}</link>
  <description>The newest torrents</description>
  {% for row in found.ours %}
  {% if let Some(torrent) = row.torrent %}
  {# Some torrent clients download an item's link and others its enclosure, so both point to the .torrent file. #}
  <item>
    <title>{{ row.name }}</title>
    <link>{{ links.torrent(*torrent.infohash) }}</link>
    <enclosure url="{{ links.torrent(*torrent.infohash) }}" length="{{ row.size }}" type="application/x-bittorrent"/>
    <comments>{{ links.page(*torrent.infohash) }}</comments>
    <guid isPermaLink="false">{{ torrent.infohash }}</guid>
    <pubDate>{{ self.date(row.uploaded) }}</pubDate>
    <description>{{ words::size(*row.size) }}</description>
    <torrent:infoHash>{{ torrent.infohash }}</torrent:infoHash>
    <torrent:contentLength>{{ row.size }}</torrent:contentLength>
    <torrent:magnetURI>{{ links.magnet(torrent) }}</torrent:magnetURI>
  </item>
  {% endif %}
  {% endfor %}
  {% for item in found.followed %}
  {% if let (Some(infohash), Some(magnet)) = (item.infohash, item.magnet.as_ref()) %}
  <item>
    <title>{{ item.name }}</title>
    <link>{{ magnet }}</link>
    <enclosure url="{{ magnet }}" length="{{ item.size.unwrap_or(0) }}" type="application/x-bittorrent"/>
    <guid isPermaLink="false">{{ infohash }}</guid>
    <pubDate>{{ self.date(item.created_at) }}</pubDate>
    {# Feed readers treat a description as HTML, so the text is escaped twice: here for HTML, and by the template engine for XML. #}
    <description>{{ item.description.as_deref().unwrap_or_default().replace('&', "&amp;").replace('<', "&lt;") }}</description>
    <torrent:infoHash>{{ infohash }}</torrent:infoHash>
    <torrent:magnetURI>{{ magnet }}</torrent:magnetURI>
  </item>
  {% endif %}
  {% endfor %}
</channel>
</rss>
