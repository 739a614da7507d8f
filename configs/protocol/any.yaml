# Random protocols; part of recipe=any_protocol.
name: any
