export {
  type Action,
  type Ending,
  type Event,
  maxData,
  start,
  type State,
  step,
} from "../../protocol/circuit/Circuit.ts"
