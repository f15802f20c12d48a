export * from "./parts/node.documents.ts"
export * from "./parts/node.edge.ts"
export * from "./parts/node.onion.ts"
export * from "./parts/node.relay.ts"
