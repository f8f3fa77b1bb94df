"""These names live in `channels`."""

from sionna_fris.model.channels import Kind as Kind
from sionna_fris.model.channels import Links as Links
from sionna_fris.model.channels import batch_shapes as batch_shapes
from sionna_fris.model.channels import check_shapes as check_shapes
from sionna_fris.model.channels import checked as checked
from sionna_fris.model.channels import links_of as links_of
from sionna_fris.model.channels import port_coefficients as port_coefficients
from sionna_fris.model.channels import running_batch_shape as running_batch_shape
