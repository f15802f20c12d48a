export {
  type Changes,
  compare,
  type Criteria,
  index,
  intersect,
  matching,
  merge,
  type Relay,
  subtract,
} from "../../spec/document/Relays.ts"
