"""The MRD streaming protocol without input or output: its events, their decoder and their encoder."""

from gpjc_stream._mrd.decoder import Decoder as Decoder
from gpjc_stream._mrd.decoder import StreamCutError as StreamCutError
from gpjc_stream._mrd.decoder import read_events as read_events
from gpjc_stream._mrd.encoder import encode as encode
from gpjc_stream._mrd.encoder import encode_parts as encode_parts
from gpjc_stream._mrd.events import Close as Close
from gpjc_stream._mrd.events import ConfigName as ConfigName
from gpjc_stream._mrd.events import ConfigText as ConfigText
from gpjc_stream._mrd.events import DependencyReply as DependencyReply
from gpjc_stream._mrd.events import Error as Error
from gpjc_stream._mrd.events import Event as Event
from gpjc_stream._mrd.events import Header as Header
from gpjc_stream._mrd.events import MessageId as MessageId
from gpjc_stream._mrd.events import Query as Query
from gpjc_stream._mrd.events import Response as Response
from gpjc_stream._mrd.events import Text as Text
from gpjc_stream._mrd.messages import Image as Image
from gpjc_stream._mrd.messages import Readout as Readout
from gpjc_stream._mrd.messages import Waveform as Waveform
