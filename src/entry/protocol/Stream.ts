export {
  type Action,
  canSend,
  type Event,
  type Request,
  start,
  type State,
  step,
} from "../../protocol/stream/Stream.ts"
export { congestionControlled, fixed, type State as FlowState } from "../../protocol/stream/StreamFlow.ts"
