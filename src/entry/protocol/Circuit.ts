export {
  type Action,
  type Ending,
  type Event,
  start,
  type State,
  step,
} from "../../protocol/circuit/Circuit.ts"
