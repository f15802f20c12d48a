export * from "./parts/index.core.ts"
export * from "./parts/index.edge.ts"
export * from "./parts/index.onion.ts"
