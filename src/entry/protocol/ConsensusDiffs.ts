export { apply, digestOf, make } from "../../protocol/document/ConsensusDiffs.ts"
