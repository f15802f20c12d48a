export { type Demand, sample } from "../../protocol/path/Path.ts"
export { make as selector, type Selector } from "../../protocol/path/Selector.ts"
