"""The one way in: from a decided change to a durable commit."""
