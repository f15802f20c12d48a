export {
  type Action,
  canSend,
  type Event,
  type Request,
  start,
  type State,
  step,
} from "../../protocol/stream/Stream.ts"
export { signals, type State as FlowState, windows } from "../../protocol/stream/StreamFlow.ts"
