<?xml version="1.0" encoding="UTF-8"?>
<!--
  A transcription factor in budding yeast, after Lindén et al., Bioinformatics 32:2394 (2016).
  It is imported into the nucleus, and there switches between a free and a bound state.
  
  The paper gives the diffusion constants, the 20-fold import and the copy number. The sizes and the two
  rate constants are chosen here: a mother cell of 5 x 4 x 4 um, with two buds and a nucleus.
-->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" xmlns:MesoRD="http://www.icm.uu.se" level="2" version="4">
  <model id="yeast">
    <listOfUnitDefinitions>
      <unitDefinition id="um">
        <listOfUnits><unit kind="metre" scale="-6"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="ps">
        <listOfUnits><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="um2ps">
        <listOfUnits><unit kind="metre" scale="-6" exponent="2"/><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>

    <listOfCompartments>
      <compartment id="nucleus">
        <annotation><MesoRD:csg>
          <MesoRD:translation x="-0.6" y="0.3" units="um"><MesoRD:sphere radius="0.9" units="um"/></MesoRD:translation>
        </MesoRD:csg></annotation>
      </compartment>
      <compartment id="cytoplasm">
        <annotation><MesoRD:csg>
          <MesoRD:difference>
            <MesoRD:union>
              <MesoRD:scale x="1.25"><MesoRD:sphere radius="2" units="um"/></MesoRD:scale>
              <MesoRD:translation x="2.7" y="1.6" units="um"><MesoRD:sphere radius="1.2" units="um"/></MesoRD:translation>
              <MesoRD:translation x="-2.3" y="-1.6" units="um"><MesoRD:sphere radius="0.8" units="um"/></MesoRD:translation>
            </MesoRD:union>
            <MesoRD:compartment id="nucleus"/>
          </MesoRD:difference>
        </MesoRD:csg></annotation>
      </compartment>
    </listOfCompartments>

    <listOfSpecies>
      <!-- Hops out of the nucleus are 20 times rarer than hops in, which concentrates the free state 20-fold. -->
      <species id="free_cytoplasm" name="free" compartment="cytoplasm" initialAmount="353" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytoplasm" rate="D_free"/>
          <MesoRD:diffusion compartment="nucleus" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="free_nucleus" name="free" compartment="nucleus" initialAmount="22" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="nucleus" rate="D_free"/>
          <MesoRD:diffusion compartment="cytoplasm" rate="D_export"/>
        </MesoRD:species></annotation>
      </species>
      <species id="bound" name="bound" compartment="nucleus" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="nucleus" rate="D_bound"/>
        </MesoRD:species></annotation>
      </species>
    </listOfSpecies>

    <listOfParameters>
      <parameter id="D_free" value="2.5" units="um2ps"/>
      <parameter id="D_export" value="0.125" units="um2ps"/>
      <parameter id="D_bound" value="0.01" units="um2ps"/>
      <parameter id="k_bind" value="10" units="ps"/>
      <parameter id="k_release" value="10" units="ps"/>
    </listOfParameters>

    <listOfReactions>
      <reaction id="bind" reversible="false">
        <listOfReactants><speciesReference species="free_nucleus"/></listOfReactants>
        <listOfProducts><speciesReference species="bound"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_bind</ci><ci>free_nucleus</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="release" reversible="false">
        <listOfReactants><speciesReference species="bound"/></listOfReactants>
        <listOfProducts><speciesReference species="free_nucleus"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_release</ci><ci>bound</ci></apply>
        </math></kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
